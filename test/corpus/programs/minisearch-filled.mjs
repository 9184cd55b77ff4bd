import { remoteParallelMap } from 'burla-node'
import MiniSearch from 'minisearch'

const papers = ['Ice cores of Greenland', 'Coral growth in warm water', 'Sea ice and warm currents']
const index = new MiniSearch({ fields: ['title'], storeFields: ['title'], searchOptions: { prefix: true } })
index.addAll(papers.map((title, id) => ({ id, title })))

console.log(await remoteParallelMap(query => index.search(query).map(hit => hit.title), ['ice', 'cor']))
