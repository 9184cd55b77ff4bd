const { remoteParallelMap } = require('burla-node')
const Joi = require('joi')

const booking = Joi.object({
  room: Joi.string().uppercase().required(),
  seats: Joi.number().integer().max(12).default(2),
  contact: Joi.string().email()
})

function check(row) {
  const { value, error } = booking.validate(row)
  return error ? error.message : value
}

remoteParallelMap(check, [{ room: 'b2' }, { room: 'c1', seats: 40 }, { room: 'a', contact: 'nobody' }]).then(
  console.log
)
