//! The first frames on a link, from both sides.
//!
//! The peer sends the number of a version, and its role and secret. The coordinator sends the
//! nearest number that it speaks, and if that is the same, its verdict on the secret. These frames
//! keep the form of version 1 for ever: they are how two releases find out that they differ. From
//! version 2 on, each side adds its [`Announcement`], without waiting for the other's.

use std::sync::Arc;

use relux_files::frame::HEADER;
use relux_model::Digest;

use super::error::{HandshakeError, LinkError};
use super::link::Link;
use super::quic::LINK_WINDOW;
use super::stream::Stream;
use crate::error::CodecError;
use crate::messages::Announcement;
use crate::request::Answer;
use crate::token::{Role, Secret};
use crate::v2::Layout;
use crate::version::Version;

/// The largest frame that is read from a peer before it has shown a token.
pub(super) const MAX_HELLO: usize = 1024;

/// Room for some two thousand capabilities.
const MAX_ANNOUNCEMENT: usize = 64 << 10;

/// A peer that has shown a good token.
pub struct Admitted<T> {
    /// What the judge of its secret returned.
    pub grant: T,
    /// The role that the peer asked for.
    pub role: Role,
    /// The link to the peer.
    pub link: Link,
    /// The link's first stream.
    pub control: Stream,
}

/// What a coordinator has said to a peer that introduced itself.
pub(super) enum Reply {
    /// The peer is in. This is the link's first stream.
    Admitted(Stream),
    /// The token is refused, in these words.
    Refused(String),
    /// The coordinator does not speak that version. This is the nearest that it does.
    OtherVersion(u32),
}

/// The dialling side: asks to speak version `number`, and shows a secret.
pub(super) async fn introduce(
    link: &mut Link,
    number: u32,
    role: Role,
    secret: &Secret,
) -> Result<Reply, LinkError> {
    let version = nearest_version(number);
    let mut hello = Version::V1.encode(&number)?;
    hello.extend(Version::V1.encode(&(role, secret.0))?);
    hello.extend(announcement_frame(version)?);
    let mut control = link.open().await?;
    control.sender.send_bytes(&hello).await?;

    let theirs: u32 = control.receiver.receive_within(MAX_HELLO).await?;
    if theirs != number {
        return Ok(Reply::OtherVersion(theirs));
    }
    let verdict: Answer<()> = control.receiver.receive_within(MAX_HELLO).await?;
    if let Err(reason) = verdict {
        return Ok(Reply::Refused(reason));
    }
    switch_to(version, link, &mut control).await?;
    Ok(Reply::Admitted(control))
}

/// The coordinator's side. `judge` decides whether a secret is good for a role.
pub(super) async fn admit<T>(
    mut link: Link,
    judge: impl FnOnce(&Secret, Role) -> Answer<T>,
) -> Result<Admitted<T>, HandshakeError> {
    let mut control = link.accept().await?;
    let theirs: u32 = control.receiver.receive_within(MAX_HELLO).await?;
    let version = nearest_version(theirs);
    let ours = version.number();
    control.sender.send(&ours).await?;
    if ours != theirs {
        // Closing first could discard the answer before the peer has read it.
        link.closed().await;
        return Err(HandshakeError::Version { theirs, ours });
    }

    let (role, secret): (Role, Digest) = control.receiver.receive_within(MAX_HELLO).await?;
    let grant = match judge(&Secret(secret), role) {
        Ok(grant) => grant,
        Err(reason) => {
            let refusal: Answer<()> = Err(reason.clone());
            control.sender.send(&refusal).await?;
            link.closed().await;
            return Err(HandshakeError::Refused(reason));
        }
    };

    control.sender.send_bytes(&welcome_frames(version)?).await?;
    link.connection.set_receive_window(LINK_WINDOW.into());
    switch_to(version, &mut link, &mut control).await?;
    Ok(Admitted {
        grant,
        role,
        link,
        control,
    })
}

/// The version that this build speaks whose number is nearest to `number`.
fn nearest_version(number: u32) -> Version {
    let beyond_ours = if number < Version::V1.number() {
        Version::V1
    } else {
        Version::NEWEST
    };
    Version::from_number(number).unwrap_or(beyond_ours)
}

fn welcome_frames(version: Version) -> Result<Vec<u8>, LinkError> {
    let mut frames = Version::V1.encode(&Answer::Ok(()))?;
    frames.extend(announcement_frame(version)?);
    Ok(frames)
}

/// What this build says of itself. That is nothing in version 1.
fn announcement_frame(version: Version) -> Result<Vec<u8>, CodecError> {
    if version == Version::V1 {
        return Ok(Vec::new());
    }
    let mut frame = vec![0; HEADER];
    Announcement::of_this_build().write(&mut frame)?;
    crate::version::finish_frame(frame)
}

/// Makes the link speak `version` from here on, and takes in the other side's announcement.
async fn switch_to(
    version: Version,
    link: &mut Link,
    control: &mut Stream,
) -> Result<(), LinkError> {
    link.version = version;
    control.set_version(version);
    link.announcement = Arc::new(match version {
        Version::V1 => Announcement::of_version_1(),
        Version::V2 => {
            let mut body = control.receiver.next_frame(MAX_ANNOUNCEMENT).await?;
            Announcement::read(&mut body)?
        }
    });
    Ok(())
}
