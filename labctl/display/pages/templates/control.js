const NO_TOKEN = "The buttons are off. Open the address with the token that labctl watch printed.";
const NO_ANSWER =
  "Use labctl stop or labctl safe in a terminal, or switch the heater supply off. " +
  "labctl watch has not answered.";

// The token comes in the address that labctl watch prints. It is kept for this tab alone.
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!given) return;
  sessionStorage.setItem("token", encodeURIComponent(given));
  history.replaceState(null, "", location.pathname);
}

// The answer that is shown, with the version of the bench or the queue for which it holds.
let shown = { message: "" };
let clicks = 0;
// The actions that have not been answered yet.
const pending = new Set();

function tell(answer, isRefusal = false) {
  shown = { ...answer, at: Date.now() };
  const place = document.getElementById("answer");
  if (!place) return;
  place.textContent = answer.message;
  place.className = isRefusal ? "refused" : "";
}

function disablePending() {
  for (const button of document.querySelectorAll("button[data-action]")) {
    if (pending.has(button.dataset.action)) button.disabled = true;
  }
}

async function post(action, value) {
  const reply = await fetch(`/control/${action}?${new URLSearchParams({ value })}`, {
    method: "POST",
    headers: {
      "X-Labctl-Token": sessionStorage.getItem("token") ?? "",
      "X-Labctl-Clicked-At": Date.now() / 1000,
    },
  });
  return [await reply.json(), !reply.ok];
}

async function act(button) {
  const { action, choice } = button.dataset;
  const value = choice ? document.getElementById(choice).value : button.dataset.value;
  const click = ++clicks;
  // "Make safe" stays enabled, even while an earlier click on it is unanswered.
  if (action !== "safe") pending.add(action);
  disablePending();
  tell({ message: `${button.textContent}…`, action });
  const [answer, isRefusal] = await post(action, value).catch(() => [
    { message: NO_ANSWER, isAboutServer: true },
    true,
  ]);
  pending.delete(action);
  // The answer to an earlier click is shown only if it is a refusal. It replaces the answer to
  // "Make safe" only if it is an alarm: a refused "Make safe" or "Stop".
  const isAlarm = isRefusal && ["safe", "stop"].includes(action);
  if (click === clicks || isAlarm || (isRefusal && shown.action !== "safe")) {
    tell({ ...answer, action }, isRefusal);
  }
}

function reviewAnswer({ detail }) {
  disablePending();
  const controls = document.getElementById("controls");
  if (!controls) return;
  if (controls.dataset.token !== "valid") return tell({ message: NO_TOKEN }, true);
  const isOutdated = ["bench", "queue"].some((of) => of in shown && shown[of] !== controls.dataset[of]);
  const isOver = isOutdated || (shown.isAboutServer && shown.action !== "safe");
  if (shown.message === NO_TOKEN || (isOver && detail.askedAt > shown.at)) tell({ message: "" });
}

takeToken();
addEventListener("hashchange", takeToken);
addEventListener("refreshed", reviewAnswer);
document.addEventListener("click", (event) => {
  const button = event.target.closest("button[data-action]");
  // The second half of a double click is no second request.
  if (button && event.detail < 2 && !pending.has(button.dataset.action)) act(button);
});
