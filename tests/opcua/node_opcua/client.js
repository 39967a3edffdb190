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
    defaultSecureTokenLifetime: 4000,
    connectionStrategy: { maxRetry: 0 },
  });
  const renewed = new Promise((done) => client.once("security_token_renewed", done));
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

  const modified = await subscription.modify({ requestedPublishingInterval: 50 });
  const beat = { nodeId: `ns=${ns};s=${unit}.heartbeat`, attributeId };
  const quiet = await subscription.monitor(beat, { samplingInterval: 0, queueSize: 0 }, ua.TimestampsToReturn.Both, ua.MonitoringMode.Sampling);
  const queues = [quiet.result.revisedQueueSize, (await quiet.modify({ samplingInterval: 0, queueSize: 2, discardOldest: true })).revisedQueueSize];
  const beats = [];
  quiet.on("changed", (data) => beats.push(data.statusCode.hasOverflowBit));
  const first = (await session.read(beat)).value.value;
  await renewed;
  while ((await session.read(beat)).value.value < first + 4) await new Promise((done) => setTimeout(done, 100));
  const whileSampling = beats.length;
  await quiet.setMonitoringMode(ua.MonitoringMode.Reporting);
  while (beats.length < 2) await new Promise((done) => quiet.once("changed", done));

  const data = await session.read({ nodeId, attributeId });
  const seen = {
    nodeId: nodeId.value,
    value: data.value.value,
    time: data.sourceTimestamp / 1000,
    units: item.engineeringUnits.displayName.text,
    low: item.engineeringUnitsRange.low,
    write: write.name,
    changes,
    interval: modified.revisedPublishingInterval,
    queues,
    whileSampling,
    overflowed: beats.slice(0, 2),
  };
  await session.close();
  await client.disconnect();
  console.log(`seen ${JSON.stringify(seen)}`);
  process.exit(0);
}

main();
