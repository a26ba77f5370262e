import puppeteer from 'puppeteer-core'

/** Chromium, which can resolve no name but those that `rules` map to this machine. */
export function launch(rules = '') {
  const args = ['--no-sandbox', '--no-proxy-server', `--host-resolver-rules=${rules}MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`]
  return puppeteer.launch({ executablePath: process.env.CHROMIUM ?? '/usr/bin/chromium', args, pipe: true })
}

/** Waits until an element's text matches. */
export async function shows(page, selector, pattern) {
  const matches = (selector, source) => new RegExp(source).test(document.querySelector(selector).textContent)
  await page.waitForFunction(matches, { timeout: 90_000, polling: 50 }, selector, pattern.source).catch(async () => {
    throw new Error(`${selector} should match ${pattern}: ${await page.$eval(selector, element => element.textContent)}`)
  })
}
