//! The issuer's books over the years: audits, business days, long lists, upkeep and PostgreSQL.

mod accounts;
mod audit;
mod days;
mod lists;
mod migration;
mod office;
mod postgresql;
mod upkeep;
