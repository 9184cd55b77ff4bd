import { remoteParallelMap } from 'burla-node'
import Mustache from 'mustache'

Mustache.tags = ['<%', '%>']
Mustache.escape = text => String(text).replaceAll('&', '\\&')

console.log(
  await remoteParallelMap(
    view => Mustache.render('\\title{<% title %>}', view),
    [{ title: 'Salt & ice' }, { title: 'a < b' }]
  )
)
