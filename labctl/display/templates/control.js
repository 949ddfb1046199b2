// The token comes in the address that labctl watch prints. It is kept for this tab alone.
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!given) return;
  sessionStorage.setItem("token", given);
  history.replaceState(null, "", location.pathname);
  tell("", false);
}

function tell(message, isRefusal) {
  const answer = document.getElementById("answer");
  answer.textContent = message;
  answer.className = isRefusal ? "refused" : "";
}

let latest = 0;

async function act(button) {
  const action = button.dataset.action;
  const value = action === "add" ? document.getElementById("file").value : button.dataset.value;
  const own = ++latest;
  tell(`${button.textContent}…`, false);
  try {
    const reply = await fetch(`/control/${action}?${new URLSearchParams({ value })}`, {
      method: "POST",
      headers: { "X-Labctl-Token": sessionStorage.getItem("token") ?? "" },
    });
    const { message } = await reply.json();
    // A slow success must not replace the answer to a later click.
    if (own === latest || !reply.ok) tell(message, !reply.ok);
  } catch {
    tell("No answer from labctl watch. Use labctl stop or labctl safe in a terminal.", true);
  }
}

takeToken();
addEventListener("hashchange", takeToken);
if (!sessionStorage.getItem("token")) {
  tell("To use the buttons, open the address with the token that labctl watch printed.", true);
}
document.addEventListener("click", (event) => {
  const button = event.target.closest("button[data-action]");
  if (button) act(button);
});
