// A diagnosis's lines of evidence in Chinese. The service gives each in English, with its code and values.

import { isChinese } from "./words.js";

/** @typedef {{source: string, finding: string, code: string, values: string[]}} Finding */

/** @type {Record<string, string>} */
const lines = {
  not_consulted: "未查询",
  proof_withheld: "卡片返回 {0}，仅凭这一点不能判断是否扣款",
  proof_not_needed: "无需查询：卡片的应答是完整的",
  proof_given: "卡片给出 {0}，MAC2 为 {1}",
  counter: "交易前为 {0}，现为 {1}；余额交易前为 {2}，现为 {3}",
  log_ours: "有这笔交易：终端、时间、金额和类型都相符",
  log_other: "该计数器下是另一笔交易",
  log_unusable: "没有明细、无法读取或已被覆盖",
  locked: "已被终端 {0} 于 {1} 灰锁",
  never_locked: "从未灰锁",
  unlocked: "未灰锁；上次解扣 {0} 元，终端为 {1}",
  answer_lost: "已询问一次，但应答丢失",
  accepts: "{0}：验证通过",
  refuses: "{0}：验证未通过",
  stopped: "终端已记下交易意图，但在记下结果之前停止了运行",
  failed: "{0} {1} 指令：{2}",
  unclear: "{0} {1} 指令：应答 {2} 既不是成功，也不是拒绝",
};

/**
 * The sources, and those values that are words. A reader's rarer faults stay in English.
 * @type {Record<string, string>}
 */
const terms = {
  "GET TRANSACTION PROVE": "交易认证", counter: "交易计数器", log: "卡内明细", "lock proof": "灰锁状态",
  PSAM: "PSAM 卡", issuer: "发卡方", "key check": "密钥验证", card: "用户卡", psam: "PSAM 卡", unknown: "未知",
  "the card's proof": "卡片的交易凭证", "the card's MAC2": "卡片的 MAC2",
  "a fresh MAC1": "新生成的 MAC1", "a purchase of 0": "零元消费",
  "no card is in the reader": "读卡器上没有卡", "the card was removed": "卡片被移开", "the card was reset": "卡片被复位",
  "the card or the reader did not answer in time": "卡片或读卡器应答超时",
};

/** @param {string} english */
const term = (english) => terms[english] ?? english;

/**
 * @param {Finding} found
 * @returns {{source: string, finding: string}} In the page's language.
 */
export function worded(found) {
  const line = lines[found.code];
  if (!isChinese() || !line) return found;
  return { source: term(found.source), finding: line.replace(/\{(\d)\}/g, (_, place) => term(found.values[place])) };
}
