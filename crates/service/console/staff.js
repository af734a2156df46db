// Who is signed in, a supervisor's approval of one action, and the owner's list of staff.

import { call, signOut } from "./client.js";
import { button, dialog, element, input, make, onClick, onSubmit, select, table } from "./dom.js";
import { explain, word } from "./words.js";

/** @typedef {{name: string, role: string, token?: string}} Person */

/** Each may do all that those before it may. */
const ROLES = ["viewer", "cashier", "supervisor", "owner"];
const APPROVAL_MILLISECONDS = 120_000;

/** @type {{name: ?string, role: string, has_office: boolean}} */
let me = { name: null, role: "viewer", has_office: false };
/** A supervisor's token, until it is used or forgotten. */
let approval = "";
let approvalTimer = 0;

export function drawRole() {
  const role = approval ? "supervisor" : me.role;
  document.body.dataset.may = ROLES.slice(0, ROLES.indexOf(role) + 1).join(" ");
  element("office").hidden = !me.has_office;
  button("approve").hidden = me.role !== "cashier";
  button("approve").textContent = word(approval ? "approved_once" : "approve");
  button("approve").setAttribute("aria-pressed", String(Boolean(approval)));
  button("sign-out").textContent = [me.name, word("sign_out")].filter(Boolean).join(" · ");
}

export async function learnRole() {
  me = await call("/v1/me");
  drawRole();
}

/**
 * The headers for the next action, which uses any approval up.
 * @returns {Record<string, string>}
 */
export function takeApproval() {
  const token = approval;
  approval = "";
  clearTimeout(approvalTimer);
  drawRole();
  return token ? { "Fenpos-Approval": token } : {};
}

async function approve() {
  const token = input("approval-token").value.trim();
  input("approval-token").value = "";
  const approver = await call("/v1/me", undefined, { Authorization: `Bearer ${token}` }).catch(() => me);
  const isEnough = ROLES.indexOf(approver.role) >= ROLES.indexOf("supervisor");
  element("approval-outcome").textContent = isEnough ? "" : word("not_a_supervisor");
  if (!isEnough) return;
  approval = token;
  approvalTimer = setTimeout(takeApproval, APPROVAL_MILLISECONDS);
  dialog("approval").close();
  drawRole();
}

export async function showStaff() {
  /** @type {Person[]} */
  const people = await call("/v1/staff");
  const revoke = (/** @type {string} */ name) => confirm(word("revoke_question")) && call(`/v1/staff/${encodeURIComponent(name)}/revoke`, {}).then(showStaff);
  const rows = people.map(({ name, role }) => [name, word(`role_${role}`), onClick(make("button", {}, word("revoke")), () => revoke(name))]);
  element("people").replaceChildren(rows.length ? table([word("name"), word("role"), ""], rows) : make("p", { class: "soft" }, word("nothing")));
}

/**
 * @param {string} path
 * @param {object} body
 */
async function hire(path, body) {
  try {
    /** @type {Person[]} */
    const hired = await call(path, body);
    const rows = hired.map(({ name, token }) => [name, make("code", {}, token ?? "")]);
    element("hired").replaceChildren(make("p", { class: "soft" }, word("tokens_once")), table([word("name"), word("token")], rows));
    input("staff-name").value = "";
  } catch (error) {
    element("hired").replaceChildren(make("p", { class: "outcome", "data-tone": "bad" }, explain(/** @type {Error} */ (error))));
  }
  input("staff-file").value = "";
  await showStaff();
}

export function startStaff() {
  onClick(button("sign-out"), signOut);
  onClick(button("approve"), () => (approval ? takeApproval() : dialog("approval").showModal()));
  onClick(button("approval-cancel"), () => dialog("approval").close());
  onSubmit("approval-form", approve);
  onSubmit("hire", () => hire("/v1/staff", { name: input("staff-name").value.trim(), role: select("staff-role").value }));
  input("staff-file").addEventListener("change", () => {
    const file = input("staff-file").files?.[0];
    if (file) hire("/v1/staff-list", file);
  });
}
