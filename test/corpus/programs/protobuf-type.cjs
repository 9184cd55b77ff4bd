const { remoteParallelMap } = require('burla-node')
const protobuf = require('protobufjs')

const { root } = protobuf.parse('syntax = "proto3"; message Ping { string host = 1; uint32 millis = 2; }')
const Ping = root.lookupType('Ping')
const packets = [
  { host: 'a', millis: 7 },
  { host: 'b', millis: 300 }
].map(ping => Ping.encode(ping).finish())

remoteParallelMap(packet => Ping.toObject(Ping.decode(packet)), packets).then(console.log)
