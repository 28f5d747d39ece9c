// eslint's recommended rules, for the status page.
const { configs } = require("@eslint/js");
const { browser } = require("globals");

module.exports = [configs.recommended, { languageOptions: { sourceType: "module", globals: browser } }];
