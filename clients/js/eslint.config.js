import js from '@eslint/js'
import globals from 'globals'

// It runs from the top of the repository, to reach the dashboard's page too.
export default [
  js.configs.recommended,
  { files: ['clients/js/**'], languageOptions: { globals: globals.node } },
  { files: ['node/src/dashboard/**', 'clients/js/test/browser/**'], languageOptions: { globals: globals.browser } },
]
