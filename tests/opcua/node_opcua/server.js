// A plant's server on node-opcua. Arguments: port, a folder for its certificates, the tags as JSON {name: type}.
// Each line of stdin is a scan, {time, values}. It prints its certificate's path when it is ready.
const path = require("path");
const readline = require("readline");
const ua = require("node-opcua");

async function main() {
  const [port, folder, tags] = process.argv.slice(2);
  const manager = (name) => new ua.OPCUACertificateManager({ rootFolder: path.join(folder, name) });
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: manager("pki"),
    userCertificateManager: manager("users"),
    userManager: { isValidUser: (user, password) => user === "ann" && password === "right" },
    serverCapabilities: { operationLimits: { maxNodesPerRead: 6, maxNodesPerWrite: 3, maxMonitoredItemsPerCall: 6 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  space.registerNamespace("urn:something-else");
  const namespace = space.registerNamespace("urn:plant-sim");
  const variables = {};
  for (const [name, dataType] of Object.entries(JSON.parse(tags))) {
    const organizedBy = space.rootFolder.objects;
    variables[name] = namespace.addVariable({ organizedBy, browseName: name, nodeId: `s=${name}`, dataType });
    if (!name.includes("estimate")) space.installHistoricalDataNode(variables[name], { maxOnlineValues: 10000 });
  }
  await server.start();
  console.log(`ready ${server.certificateFile}`);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { time, values } = JSON.parse(line);
    for (const [name, value] of Object.entries(values)) {
      variables[name].setValueFromSource({ dataType: "Float", value }, ua.StatusCodes.Good, new Date(time * 1000));
    }
  }
  process.exit(0);
}

main();
