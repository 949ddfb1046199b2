// Text is fetched anew at the page's own pace. Figures follow one at a time, so that they never flicker
// and drawing them takes only part of the server's time.
const pause = (ms) => new Promise((done) => setTimeout(done, ms));
const pollMs = () => Number(document.body.dataset.pollMs);
// The page goes grey when what it shows is older than this.
const staleMs = () => Math.max(2000, 4 * pollMs());
// It also goes grey when the holder's record is older than this, counting its age at the server.
const STALE_RECORD_MS = 2600;
const GIVE_UP_MS = 20000;
// When the text that is shown was asked for.
let shownAt = Date.now();
let hasFailed = false;
// Whether each section that can be folded was last seen open, by its id. A section may leave for a while.
const wasOpen = new Map();
// Ends the wait for the next poll.
let refreshSoon = () => {};

// Change `old` in place until it is like `fresh`. So the scrolling, the focus, selected or typed text, a
// tick, a choice in a list and a click that is under way all survive a poll.
function morph(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) changeText(old, fresh.nodeValue);
    return;
  }
  if ("own" in old.dataset || old.isEqualNode(fresh)) return;
  if (old.tagName === "IMG") {
    old.dataset.next = fresh.getAttribute("src");
    old.alt = fresh.alt;
    return;
  }
  const chosen = old.tagName === "SELECT" && old.options[0]?.value ? old.value : null;
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value && name !== "open") old.setAttribute(name, value);
  }
  morphChildren(old, fresh);
  // If the chosen file has gone, none is chosen.
  if (chosen !== null) old.value = chosen;
}

// The unchanged start is left alone, so that a selection survives in a log that grows.
function changeText(node, text) {
  let same = 0;
  while (same < node.length && node.data[same] === text[same]) same++;
  node.replaceData(same, node.length - same, text.slice(same));
}

function morphChildren(old, fresh) {
  const spare = [...old.childNodes];
  const wanted = [...fresh.childNodes];
  // An unchanged end is set aside, so that a new paragraph does not shift its text into its neighbours.
  while (wanted.length && spare.at(-1)?.isEqualNode(wanted.at(-1))) {
    spare.pop();
    wanted.pop();
  }
  const children = wanted.map((child) => {
    const place = spare.findIndex((each) => each.nodeName === child.nodeName && each.id === child.id);
    if (place < 0) return child;
    const [kept] = spare.splice(place, 1);
    morph(kept, child);
    return kept;
  });
  spare.forEach((each) => each.remove());
  children.forEach((child, i) => {
    // Moving an element would reset its scrolling, so text that stands in its way is moved instead.
    while (child.parentNode === old && old.childNodes[i] !== child && old.childNodes[i] instanceof Text) {
      old.childNodes[i].remove();
    }
    if (old.childNodes[i] !== child) old.insertBefore(child, old.childNodes[i] ?? null);
  });
}

async function poll() {
  const askedAt = Date.now();
  const address = location.pathname + location.search;
  const reply = await fetch(address, {
    cache: "no-store",
    headers: { "X-Labctl-Token": sessionStorage.getItem("token") ?? "" },
    signal: AbortSignal.timeout(GIVE_UP_MS),
  });
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  // A tick has changed the address meanwhile, and this answer would undo that.
  if (address !== location.pathname + location.search) return poll();
  const sections = () => document.querySelectorAll("details[id]");
  for (const each of sections()) wasOpen.set(each.id, each.open);
  morphChildren(document.querySelector("main"), page.querySelector("main"));
  for (const each of sections()) each.open = wasOpen.get(each.id) ?? each.open;
  document.title = page.title;
  document.body.dataset.pollMs = page.body.dataset.pollMs;
  shownAt = askedAt;
  dispatchEvent(new CustomEvent("refreshed", { detail: { askedAt } }));
}

function showAge() {
  const ageMs = Date.now() - shownAt;
  const bench = document.getElementById("bench");
  const isOldRecord = bench !== null && ageMs + 1000 * bench.dataset.ageS > STALE_RECORD_MS;
  const isStale = hasFailed || ageMs > staleMs() || isOldRecord;
  document.getElementById("offline").hidden = !isStale;
  document.getElementById("age").textContent = Math.round(ageMs / 1000);
  document.body.classList.toggle("offline", isStale);
}

async function followText() {
  for (;;) {
    hasFailed = await poll().then(() => false, () => true);
    showAge();
    await new Promise((done) => {
      refreshSoon = done;
      setTimeout(done, pollMs());
    });
  }
}

async function followFigures() {
  for (;;) {
    await pause(500);
    for (const image of document.querySelectorAll("img[data-next]")) {
      const source = image.dataset.next;
      if (source === image.getAttribute("src")) continue;
      const started = performance.now();
      const next = Object.assign(new Image(), { src: source, alt: image.alt });
      await next.decode().then(() => {
        next.dataset.next = image.dataset.next;
        image.replaceWith(next);
      }, () => {});
      await pause(performance.now() - started);
    }
  }
}

setInterval(showAge, 100);
document.addEventListener("visibilitychange", showAge);
addEventListener("DOMContentLoaded", followText);
followFigures();
