import { remoteParallelMap } from 'burla-node'
import { addMethod, number, object, setLocale, string } from 'yup'

setLocale({ number: { min: '${path} is under ${min}' } })
addMethod(string, 'barcode', function () {
  return this.matches(/^[ACGT]{4}$/, 'not a barcode')
})

const well = object({ tag: string().barcode().required(), reads: number().min(10) })

const wells = [
  { tag: 'ACGT', reads: '12' },
  { tag: 'ACGX', reads: 50 },
  { tag: 'TTTT', reads: 2 }
]
console.log(await remoteParallelMap(row => well.validate(row).catch(error => error.errors), wells))
