require('dotenv').config({ path: 'lab.env', quiet: true })

module.exports = { name: process.env.LAB_NAME, offset: Number(process.env.LAB_OFFSET) }
