import { remoteParallelMap } from 'burla-node'
import markdownit from 'markdown-it'
import footnote from 'markdown-it-footnote'

const md = markdownit({ typographer: true }).use(footnote).disable('image')
md.renderer.rules.hr = () => '<hr class="wide">\n'

console.log(await remoteParallelMap(text => md.render(text), ['"Quoted"[^a]\n\n[^a]: Aside', '![x](y.png)\n\n***']))
