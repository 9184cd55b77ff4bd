const i18next = require('i18next')

const i18n = i18next.createInstance()
i18n.init({ fallbackLng: 'en', initAsync: false, resources: { en: { translation: { done: '{{who}} is done' } } } })
i18n.addResourceBundle('es', 'translation', { done: '{{who}} ha terminado' })

module.exports = { i18n }
