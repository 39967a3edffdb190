// A DCS on node-opcua, reading the hosted server over an encrypted session.
// Arguments: endpoint, a folder with dcs.der, dcs.key.pem and hosted.der, and a unit. It prints what it saw as JSON.
const fs = require("fs");
const path = require("path");
const ua = require("node-opcua");

async function main() {
  const [endpoint, folder, unit] = process.argv.slice(2);
  const trust = new ua.OPCUACertificateManager({ rootFolder: path.join(folder, "dcs-pki") });
  await trust.initialize();
  await trust.trustCertificate(fs.readFileSync(path.join(folder, "hosted.der")));
  const client = ua.OPCUAClient.create({
    applicationUri: "urn:dcs",
    certificateFile: path.join(folder, "dcs.der"),
    privateKeyFile: path.join(folder, "dcs.key.pem"),
    clientCertificateManager: trust,
    securityMode: ua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: ua.SecurityPolicy.Basic256Sha256,
    connectionStrategy: { maxRetry: 0 },
  });
  await client.connect(endpoint);
  const session = await client.createSession();
  const ns = (await session.readNamespaceArray()).indexOf("urn:stirsense");
  const find = async (route) => (await session.translateBrowsePath(ua.makeBrowsePath("ObjectsFolder", route))).targets[0].targetId;
  const nodeId = await find(`/${ns}:${unit}/${ns}:CA1`);
  const item = await ua.readUAAnalogItem(session, nodeId);
  const attributeId = ua.AttributeIds.Value;
  const write = await session.write({ nodeId, attributeId, value: { value: { dataType: "Double", value: 9 } } });

  const subscription = await session.createSubscription2({ requestedPublishingInterval: 100, publishingEnabled: true });
  const filter = new ua.DataChangeFilter({ trigger: "StatusValue", deadbandType: ua.DeadbandType.Absolute, deadbandValue: 0.02 });
  const monitor = await subscription.monitor({ nodeId: `ns=${ns};s=${unit}.T1`, attributeId }, { filter, queueSize: 10 }, ua.TimestampsToReturn.Both);
  const changes = [];
  await new Promise((enough) => monitor.on("changed", (data) => changes.push(data.value.value) >= 4 && enough()));
  const data = await session.read({ nodeId, attributeId });
  const seen = {
    nodeId: nodeId.value,
    value: data.value.value,
    time: data.sourceTimestamp / 1000,
    units: item.engineeringUnits.displayName.text,
    low: item.engineeringUnitsRange.low,
    write: write.name,
    changes,
  };
  await session.close();
  await client.disconnect();
  console.log(`seen ${JSON.stringify(seen)}`);
  process.exit(0);
}

main();
