// The pages' two languages.

import { tell } from "./client.js";
import { chinese } from "./chinese.js";
import { english } from "./english.js";

let language = localStorage.getItem("language") ?? (navigator.language.startsWith("zh") ? "zh" : "en");

/**
 * The service's own sentences are English, so those need only a Chinese entry.
 * @param {string} key
 * @param {?string} [otherwise]
 * @returns {string}
 */
export function word(key, otherwise) {
  return (language === "zh" ? chinese[key] : undefined) ?? english[key] ?? otherwise ?? key;
}

export const isChinese = () => language === "zh";

/** @param {Record<string, [string, string]>} words Each in English and in Chinese. */
export function addWords(words) {
  for (const [key, pair] of Object.entries(words)) [english[key], chinese[key]] = pair;
}

/**
 * A refusal as a sentence that says what to do, and then its particulars.
 * @param {Error & {reason?: string}} error
 */
export function explain({ reason, message }) {
  const advice = word(`reason_${reason}`, "");
  return advice && !message.startsWith(advice) ? `${advice}\n${message}` : message;
}

export function translatePage() {
  document.documentElement.lang = language === "zh" ? "zh-CN" : "en";
  for (const target of document.querySelectorAll("[data-word]")) {
    target.textContent = word(target.getAttribute("data-word") ?? "");
  }
  for (const target of document.querySelectorAll("[data-label]")) {
    target.setAttribute("aria-label", word(target.getAttribute("data-label") ?? ""));
  }
  tell("language");
}

export function switchLanguage() {
  language = language === "zh" ? "en" : "zh";
  localStorage.setItem("language", language);
  translatePage();
}
