// Text is fetched anew at the page's own pace. Figures follow one at a time, so that they never flicker
// and drawing them takes only part of the server's time.
const pause = (ms) => new Promise((done) => setTimeout(done, ms));
const served = new Map([...document.querySelectorAll("section")].map((s) => [s.id, s.innerHTML]));

function merge(page) {
  const main = document.querySelector("main");
  const sections = [...page.querySelectorAll("section")].map((fresh) => {
    const old = document.getElementById(fresh.id);
    const before = served.get(fresh.id);
    served.set(fresh.id, fresh.innerHTML);
    if (old && fresh.className === "figure") {
      old.querySelector("img").dataset.next = fresh.querySelector("img").getAttribute("src");
      return old;
    }
    return old && before === fresh.innerHTML ? old : fresh;
  });
  [...main.children].filter((old) => !sections.includes(old)).forEach((old) => old.remove());
  sections.forEach((section, i) => {
    if (main.children[i] !== section) main.insertBefore(section, main.children[i] ?? null);
  });
  document.title = page.title;
  document.body.dataset.pollMs = page.body.dataset.pollMs;
}

async function followText() {
  for (;;) {
    await pause(Number(document.body.dataset.pollMs));
    try {
      const reply = await fetch(location.pathname, { cache: "no-store" });
      merge(new DOMParser().parseFromString(await reply.text(), "text/html"));
      document.getElementById("offline").hidden = true;
      document.body.classList.remove("offline");
    } catch {
      document.getElementById("offline").hidden = false;
      document.body.classList.add("offline");
    }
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

followText();
followFigures();
