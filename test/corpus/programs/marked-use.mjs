import { remoteParallelMap } from 'burla-node'
import { marked } from 'marked'

marked.use({ breaks: true, renderer: { codespan: ({ text }) => `<kbd>${text}</kbd>` } })

console.log(await remoteParallelMap(text => marked.parse(text), ['press `q`', 'one\ntwo']))
