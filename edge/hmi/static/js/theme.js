// Light or dark: the system's choice until the button overrules it.
import { icon } from "./icons.js";
import { keep, recall } from "./kept.js";

export function startTheme(button) {
  const dark = matchMedia("(prefers-color-scheme: dark)");
  const system = () => (dark.matches ? "dark" : "light");
  const other = () => (document.documentElement.dataset.theme === "dark" ? "light" : "dark");

  function apply(theme) {
    document.documentElement.dataset.theme = theme;
    button.title = button.ariaLabel = `Switch to ${other()}`;
    button.replaceChildren(icon(theme === "dark" ? "pv" : "moon"));
    dispatchEvent(new Event("themechange"));
  }

  button.addEventListener("click", () => {
    keep("theme", other() === system() ? null : other(), true);
    apply(other());
  });
  dark.addEventListener("change", () => apply(recall("theme") ?? system()));
  apply(recall("theme") ?? system());
}
