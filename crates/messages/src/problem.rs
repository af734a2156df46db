//! The body of every HTTP error.

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Problem {
    /// A stable snake_case code.
    pub reason: String,
    pub message: String,
}
