//! Version 2 of the protocol, whose messages can gain fields and kinds.
//!
//! The bytes are postcard, with a length wherever something may be added:
//! - A struct is a *record*: a length, and then its fields in the order that is listed here.
//! - An enum is the number of its *kind*, as listed here, and then a record of that kind's fields.
//!
//! The lists in this module are the format. Neither the model's names nor its order have any part
//! in it, and a field or variant that is missing from a list does not compile. Values are written
//! straight from the model and read straight into it, so a large plan is never copied.
//!
//! - **To add a field**, list it last, with the value that an older peer implies:
//!   `retries: u32 = 0`. An older peer skips it. If that would do harm, guard the field with a name
//!   in [`crate::capabilities`].
//! - **To add a kind**, give it the next number. An older peer does what the enum's `unknown` says.
//! - **Never** remove, reorder or retype a field, or give a kind's number to another.
//!
//! No type here contains itself, and what is unknown is skipped by its length. So a peer cannot
//! make the decoder go deeper than the types do.

mod agent;
mod client;
mod layout;
mod results;
#[cfg(test)]
mod tests;

pub use layout::Layout;
