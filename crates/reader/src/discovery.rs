//! Finding PC/SC readers, in a build that has PC/SC.

#[cfg(feature = "pcsc")]
use crate::pcsc;
use crate::reader::{LinkError, Listed, Reader};

/// The one PC/SC reader whose name contains `name`.
pub fn open_pcsc(name: &str) -> Result<Box<dyn Reader>, LinkError> {
    #[cfg(feature = "pcsc")]
    return Ok(Box::new(pcsc::PcscReader::new(name)));
    #[cfg(not(feature = "pcsc"))]
    Err((name, LinkError::NotBuilt).1)
}

pub fn list_pcsc() -> Result<Vec<Listed>, LinkError> {
    #[cfg(feature = "pcsc")]
    return pcsc::list();
    #[cfg(not(feature = "pcsc"))]
    Err(LinkError::NotBuilt)
}
