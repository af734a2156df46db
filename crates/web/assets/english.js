/** @type {Record<string, string>} */
export const english = {
  other_language: "中文", till: "Till", pump: "Pump", journal: "Journal", today: "Today", lane: "Lane",
  token: "Access token", token_hint: "Staff get theirs from the owner, whose own is in the file service.token.", sign_in: "Sign in",
  disconnected: "The service cannot be reached. Trying again…",

  amount: "Amount", account: "Account", account_purse: "Purse", account_deposit: "Deposit", account_fuel: "Fuel",
  pay: "Take payment", load: "Load", cancel: "Cancel", confirm: "OK", continue_sale: "Continue this sale",
  balance: "Balance", tries_left: "Tries left", refund_due: "Refund due",

  idle: "Ready", idle_hint: "Enter an amount, then take the payment.", idle_pump_hint: "Authorise a card before the nozzle is lifted.",
  present_card: "Present card", present_card_hint: "Hold it on the reader until the result shows.",
  enter_pin: "Enter PIN", working: "Do not remove the card", fuelling: "Fuelling", fuelling_hint: "The card is locked until the sale is finished.",
  present_same_card: "Present the same card again", present_same_card_hint: "Contact was lost. The card will not be charged twice.",
  paid: "Paid", loaded: "Loaded", not_paid: "Not paid", not_started: "Not started", out_of_service: "Out of service",
  unknown: "Result not known", unknown_hint: "The connection was lost. Continue this sale; it cannot be charged twice.",

  grade: "Grade", price: "Price a litre", litres: "Litres", most: "At most", authorise: "Authorise", give_five: "Give 5 litres",
  finish: "Finish and charge", bad_figures: "The price and the litres must be numbers.",

  pumps: "Pumps", pump_out_of_order: "Out of order", pump_idle: "Idle", pump_lifted: "Nozzle lifted", pump_authorised: "Authorised", pump_filling: "Filling",
  insert_card: "Insert your card", lift_nozzle: "Lift the nozzle", filling_hint: "Leave the card in until the nozzle is hung up.",
  pump_silent: "The pump does not answer", pump_silent_hint: "The sale stays open, and is charged from the pump's own total when it answers.",
  next_preset: "Next sale, at most", set_preset: "Set", stop_pump: "Stop the pump", displayed: "Amount on the pump's display",
  bad_pump_amount: "An amount is in yuan, such as 200 or 85.50.",
  totalisers: "Totalisers", nozzle: "Nozzle", unpaid_fuel: "Fuel not paid for", fuel_time: "Time", fuel_cause: "Cause",
  cause_totaliser_reset: "The totaliser was reset", cause_no_sale: "Fuel with no sale", cause_beyond_the_card: "More than the card could pay",

  tray: "Simulated cards", pull: "Pull the card away", tap: "Tap to present", on_reader: "On the reader; tap to lift",
  pull_never: "Never", pull_before_debit: "Before the debit", pull_during_debit: "During the debit", pull_after_debit: "After the debit",
  pull_after_credit: "After a load's credit", pull_after_lock: "After the fuel lock", pull_before_unlock: "Before the fuel unlock",
  pull_after_unlock: "After the fuel unlock",

  search: "Order, card or id", status: "Status", any: "Any", nothing: "There are none.", older: "Show older", choose_entry: "Choose a transaction to see its diagnosis.",
  tear: "Where it tore", verdict: "Verdict", next: "What to do", evidence: "Evidence", timeline: "Timeline and APDUs", receipt: "Receipt",
  reprint: "Print again", recover: "Recover with the card",

  takings: "Takings", backlog: "Waiting to be sent", unsettled: "Unsettled", issuer: "Issuer", online: "Online", away: "Away",
  todays_totals: "Today's totals", shift: "Shift", kind: "Kind", count: "Count", settle_now: "Send to the issuer now",
  close_shift: "Close the shift", close_shift_question: "Close this shift and begin the next?",

  sign_out: "Sign out", staff: "Staff", office: "Back office", name: "Name", role: "Role", add: "Add", revoke: "Revoke",
  role_viewer: "Viewer", role_cashier: "Cashier", role_supervisor: "Supervisor", role_owner: "Owner",
  add_staff: "Add a person or a till", staff_list: "Or a CSV list, with the columns name and role", tokens_once: "Hand out these tokens now. They are shown only once.",
  revoke_question: "Take this person's token back?", approve: "Supervisor…", approved_once: "Approved for one action",
  supervisors_token: "A supervisor's token, for one action", not_a_supervisor: "That is not a supervisor's token.", made_by: "By",

  refund: "Refund", collect: "Collect credits", redeem: "Cash in the card", refunds: "Refunds", sale: "The sale's order or ID", all_left: "All that is left",
  to_card: "To the card", in_cash: "In cash", refunded: "Refunded to the card", pay_cash: "Pay this in cash", collected: "Credits collected",
  card_closed: "The card is closed. Keep it.", redeem_question: "Pay out the whole purse in cash, and close the card for good?",
  decide_paid: "It was paid", decide_not_paid: "It was not paid", why: "Why? This is kept with the decision.",
  tap_card: "Tap your card", lane_closed: "Closed", already_paid: "Already paid",

  status_approved: "Approved", status_declined: "Declined", status_voided: "Voided", status_suspect: "Suspect card",
  status_in_doubt: "In doubt", status_open: "Open", status_owed: "Owed",
  kind_purchase: "Purchase", kind_compound_purchase: "Fare", kind_cash_withdrawal: "Cash", kind_load: "Load", kind_unload: "Unload",
  kind_refund: "Refund", kind_cash_refund: "Cash refund", kind_collection: "Collection", kind_redemption: "Redemption",
  kind_overdraft_update: "Overdraft limit", kind_fuel: "Fuel", kind_unlock: "Unlock", kind_online_unlock: "Online unlock",
};
