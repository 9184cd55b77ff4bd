import { remoteParallelMap } from 'burla-node'
import semver from 'semver'
import validator from 'validator'

const supported = new semver.Range('^2.1 || ^3')

console.log(
  await remoteParallelMap(
    version => validator.isSemVer(version) && supported.test(version) && `${process.argv[2]}@${version}`,
    ['2.4.0', '2.0.0', 'next']
  )
)
