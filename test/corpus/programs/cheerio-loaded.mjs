import { remoteParallelMap } from 'burla-node'
import * as cheerio from 'cheerio'

const $ = cheerio.load('<ul><li class="bird">wren</li><li class="fish">cod</li><li class="bird">rook</li></ul>')
$('ul').append('<li class="fish">ling</li>')

console.log(
  await remoteParallelMap(
    kind =>
      $(`li.${kind}`)
        .map((_, item) => $(item).text())
        .get(),
    ['bird', 'fish']
  )
)
