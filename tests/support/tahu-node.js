// An edge node on Eclipse Tahu's client. Each line of input lists points; each line of output is a write.
// A device's points are members of one template, numbers are UInt32 or Double, and every payload is compressed.
const [library, serverUrl, groupId, edgeNode] = process.argv.slice(2);
const devices = {};
const gzip = { compress: true, algorithm: "GZIP" };
const deflate = { compress: true, algorithm: "DEFLATE" };
let client = null;
let isBorn = false;

function payload(metrics) {
  const value = { templateRef: "Switchgear", isDefinition: false, metrics };
  return { timestamp: Date.now(), metrics: [{ name: "Io", type: "Template", value }] };
}

function beBorn() {
  client.publishNodeBirth({ timestamp: Date.now(), metrics: [{ name: "Node Control/Rebirth", type: "Boolean", value: false }] }, gzip);
  for (const [device, points] of Object.entries(devices)) {
    client.publishDeviceBirth(device, payload(Object.values(points)), gzip);
  }
  isBorn = true;
}

function connect() {
  const settings = { serverUrl, groupId, edgeNode, clientId: "tahu", username: "tahu", password: "", version: "spBv1.0" };
  client = require(library).newClient(settings);
  client.on("birth", beBorn);
  client.on("ncmd", ({ metrics }) => metrics.some((it) => it.name === "Node Control/Rebirth" && it.value) && beBorn());
  client.on("dcmd", (device, { metrics }) => {
    for (const { name, value } of metrics[0].value.metrics) {
      console.log(JSON.stringify([device, name, typeof value === "boolean" ? value : Number(value)]));
    }
  });
}

require("readline").createInterface({ input: process.stdin }).on("close", () => process.exit()).on("line", (line) => {
  const changes = {};
  for (const [device, name, type, value] of JSON.parse(line)) {
    (devices[device] ??= {})[name] = { name, type, value };
    (changes[device] ??= []).push({ name, type, value });
  }
  if (!client) connect();
  for (const [device, metrics] of isBorn ? Object.entries(changes) : []) {
    client.publishDeviceData(device, payload(metrics), deflate);
  }
});
