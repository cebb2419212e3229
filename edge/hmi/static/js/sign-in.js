// The form that takes the token.
import { signIn } from "./api.js";
import { card, field, h, show } from "./dom.js";
import { sentence } from "./format.js";

export function signInCard(purpose) {
  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const lasting = h("input", { type: "checkbox" });
  const failure = h("p", { class: "outcome", "data-level": "bad", role: "alert" });

  function submit(event) {
    event.preventDefault();
    signIn(token.value.trim(), lasting.checked).catch((error) => show(failure, sentence(error.message)));
  }

  return card(
    "Sign in",
    h("p", { class: "muted" }, `${purpose} needs the token that [web] in the site file names.`),
    h("form", { class: "row", submit }, field("Token", token), h("button", { class: "primary" }, "Sign in")),
    h("label", { class: "row muted" }, lasting, "Stay signed in on this device"),
    failure,
  );
}
