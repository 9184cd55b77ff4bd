import { remoteParallelMap } from 'burla-node'
import { XMLBuilder, XMLParser } from 'fast-xml-parser'

const options = { ignoreAttributes: false, attributeNamePrefix: '$' }
const config = { scale: 10, xml: { parser: new XMLParser(options), builder: new XMLBuilder(options) } }

function rescale(text) {
  const document = config.xml.parser.parse(text)
  document.probe.depth *= config.scale
  return config.xml.builder.build(document)
}

console.log(
  await remoteParallelMap(rescale, ['<probe id="a"><depth>3</depth></probe>', '<probe id="b"><depth>7</depth></probe>'])
)
