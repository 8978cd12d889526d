// Keeps a page that shows running jobs up to date, and ticks a whole list.
// Every page also works without this.
"use strict";

const PAUSE_MILLISECONDS = 1500;

function announce(text) {
  const announcer = document.getElementById("announcer");
  if (announcer.textContent !== text) announcer.textContent = text;
}

function replaceContent(main, fresh) {
  const focused = main.contains(document.activeElement) ? document.activeElement.id : "";
  main.replaceChildren(...fresh.childNodes);
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

function isInUse(main) {
  const active = document.activeElement;
  const wouldLoseFocus = active !== main && main.contains(active) && !active.id;
  return document.hidden || wouldLoseFocus || !getSelection().isCollapsed;
}

// Each showing of a form has a ticket of its own, which is no reason to redraw the page.
function contentOf(main) {
  return main.innerHTML.replace(/name="ticket" value="[^"]*"/g, "");
}

async function follow(main) {
  const offline = document.getElementById("offline");
  let shown = contentOf(main);
  while (main.querySelector("[data-live]")) {
    await new Promise((resume) => setTimeout(resume, PAUSE_MILLISECONDS));
    if (isInUse(main)) continue;
    try {
      const reply = await fetch(location.href);
      if (reply.status === 401) return location.reload();
      // A failure may pass, and its page would end the following.
      if (reply.status >= 500) throw new Error(reply.statusText);
      const page = new DOMParser().parseFromString(await reply.text(), "text/html");
      const fresh = page.querySelector("main");
      const latest = contentOf(fresh);
      if (latest !== shown) replaceContent(main, fresh);
      shown = latest;
      offline.hidden = true;
      announce(main.querySelector("[data-announce]")?.textContent.trim() ?? "");
    } catch {
      offline.hidden = false;
    }
  }
}

function offerToSelectAll(all) {
  if (!all) return;
  const ticks = [...document.querySelectorAll(".tick input")];
  all.parentElement.hidden = false;
  all.addEventListener("change", () => ticks.forEach((tick) => (tick.checked = all.checked)));
}

offerToSelectAll(document.getElementById("select-all"));
follow(document.querySelector("main"));
