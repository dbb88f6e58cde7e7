//! Transfers between two stores, and the limits on what a peer sends.

use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use super::*;
use crate::frame;

struct Store(BlobStore, tempfile::TempDir);

fn store(blobs: &[&[u8]]) -> Store {
    let folder = tempfile::tempdir().unwrap();
    let store = BlobStore::open(folder.path()).unwrap();
    blobs.iter().for_each(|blob| {
        store
            .insert(&Digest::of(blob), blob.len() as u64, 0, *blob)
            .unwrap()
    });
    Store(store, folder)
}

fn listing(content: &[u8], stated_size: usize, copies: usize) -> Vec<u8> {
    let node = Node::File {
        mode: 0o644,
        size: stated_size as u64,
        content: Digest::of(content),
    };
    let entry = |number: usize| Entry {
        path: RelPath::new(number.to_string()).unwrap(),
        node: node.clone(),
    };
    Tree {
        entries: (0..copies).map(entry).collect(),
    }
    .encode()
    .unwrap()
}

/// The link breaks after `budget` bytes. Also returns how many were read.
fn transfer(
    from: &Store,
    to: &Store,
    listing: &[u8],
    max_bytes: u64,
    budget: u64,
) -> (io::Result<Tree>, u64) {
    let ((near, far), mut source) = (UnixStream::pair().unwrap(), from.0.clone());
    std::thread::spawn(move || serve(&mut &far, &mut &far, &mut source));
    let mut link = BufReader::new((&near).take(budget));
    let fetched = fetch(
        &to.0,
        &Digest::of(listing),
        max_bytes,
        &mut link,
        &mut &near,
    );
    (fetched, budget - link.get_ref().limit())
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

#[test]
fn a_transfer_goes_on_where_it_was_cut_off() {
    let content = noise(4 << 20);
    let listing = listing(&content, content.len(), 1);
    let (from, to) = (store(&[&content, &listing]), store(&[]));
    assert!(transfer(&from, &to, &listing, u64::MAX, 3 << 20).0.is_err());
    let (fetched, bytes) = transfer(&from, &to, &listing, u64::MAX, u64::MAX);
    assert!(
        fetched.is_ok() && to.0.contains(&Digest::of(&content)) && bytes < 3 << 19,
        "{bytes}"
    );
}

#[test]
fn a_damaged_beginning_is_dropped() {
    let (content, Store(store, _folder)) = (noise(3 << 20), store(&[]));
    let (digest, size) = (Digest::of(&content), content.len() as u64);
    assert!(
        store
            .insert(&digest, size, 0, &vec![0; 2 << 20][..])
            .is_err()
    );
    let resumed = store.insert(&digest, size, store.begun(&digest), &content[2 << 20..]);
    assert_eq!(
        (resumed.unwrap_err().kind(), store.begun(&digest)),
        (io::ErrorKind::InvalidData, 0)
    );
}

#[test]
fn a_snapshot_over_a_limit_or_larger_than_it_says_is_refused() {
    for (listing, refusal) in [
        (listing(b"12345", 5, 3), "15 bytes, over the limit of 10"),
        (
            listing(b"12345", 0, MAX_SNAPSHOT_ENTRIES + 1),
            "500001 files and folders",
        ),
        (
            listing(b"12345", 1, 1),
            "larger than the list of files says",
        ),
    ] {
        let (from, to) = (store(&[b"12345", &listing]), store(&[]));
        assert!(
            transfer(&from, &to, &listing, 10, u64::MAX)
                .0
                .unwrap_err()
                .to_string()
                .contains(refusal),
            "{refusal}"
        );
        assert!(!to.0.contains(&Digest::of(b"12345")));
    }
    let understated: Tree = frame::read(&mut &listing(b"12345", 1, 1)[..]).unwrap();
    let Store(store, folder) = store(&[b"12345"]);
    let root = folder.path().join("copy");
    assert!(
        Replica::create(&root)
            .unwrap()
            .fill(&root, &understated, &store)
            .is_err()
    );
}

#[test]
fn a_replica_is_made_true_again_and_what_nobody_touched_is_not_copied_anew() {
    let (Store(store, folder), mut tree) = (store(&[b"12345"]), Tree::default());
    let file = Node::File {
        mode: 0o644,
        size: 5,
        content: Digest::of(b"12345"),
    };
    let nodes = ["a", "b", "c"]
        .map(|name| (name, Node::Folder))
        .into_iter()
        .chain([("l", Node::Link { target: "a".into() })]);
    let names = [
        "a/edited", "a/gone", "a/linked", "a/mode", "a/same", "b/f", "c/f",
    ];
    let entry = |(path, node)| Entry {
        path: RelPath::new(path).unwrap(),
        node,
    };
    tree.entries.extend(
        nodes
            .chain(names.map(|name| (name, file.clone())))
            .map(entry),
    );
    let root = folder.path().join("copy");
    let mut replica = Replica::create(&root).unwrap();
    replica.fill(&root, &tree, &store).unwrap();
    let shell = |script: &str| {
        let ran = std::process::Command::new("sh")
            .args(["-ec", script])
            .current_dir(&root)
            .output()
            .unwrap();
        assert!(ran.status.success(), "{ran:?}");
        String::from_utf8(ran.stdout).unwrap()
    };
    let describe =
        || shell("find . -printf '%y %m %n %p %l\\n' | sort; cat */* l/*; stat -c '%i %z' a/same");
    let before = describe();

    shell(
        "printf 54321 >a/edited; touch -r a/same a/edited; rm a/gone; ln a/linked ../twin; chmod +x a/mode; chmod 500 b",
    );
    shell(
        "mv c ../outside; ln -s ../outside c; ln -sfn b l; mkdir -p stray/deep; touch a/stray; mkfifo a/gone",
    );
    replica.fill(&root, &tree, &store).unwrap();
    assert_eq!(
        (describe(), shell("ls ../outside")),
        (before, "f\n".to_owned())
    );
}

#[test]
fn pruning_spares_what_is_held() {
    let listing = listing(b"held", 4, 1);
    let Store(store, _folder) = store(&[b"held", &listing, b"loose"]);
    let hold = store.hold(Digest::of(&listing));
    assert_eq!(store.prune(u64::MAX).unwrap(), 9 + listing.len() as u64);
    store.prune(0).unwrap();
    assert!(store.contains(&Digest::of(b"held")) && !store.contains(&Digest::of(b"loose")));
    drop(hold);
    assert_eq!((store.prune(0).unwrap(), store.size()), (0, 0));
}

#[test]
fn a_blob_that_has_changed_on_disk_counts_as_missing() {
    let Store(store, folder) = store(&[b"sound"]);
    fs::write(
        folder.path().join(Digest::of(b"sound").to_string()),
        "damaged",
    )
    .unwrap();
    assert!(!store.contains(&Digest::of(b"sound")));
}

#[test]
fn a_bundle_that_would_unpack_too_large_is_refused_before_it_is_written() {
    let node = Node::File {
        mode: 0o644,
        size: MAX_BUNDLE_BYTES + 1,
        content: (),
    };
    let mut archive = zstd::Encoder::new(Vec::new(), 1).unwrap();
    archive
        .write_all(
            &frame::encode(&Some(Entry {
                path: RelPath::new("bomb").unwrap(),
                node,
            }))
            .unwrap(),
        )
        .unwrap();
    let (packed, root) = (archive.finish().unwrap(), tempfile::tempdir().unwrap());
    let bomb = Bundle {
        digest: Digest::of(&packed),
        size: packed.len() as u64,
    };
    let refusal = crate::bundle::unpack(&bomb, &packed[..], root.path());
    assert!(
        refusal.unwrap_err().to_string().contains("over the limit")
            && !root.path().join("bomb").exists()
    );
}

mod paths {
    use super::*;
    use crate::frame;

    #[test]
    fn paths_that_could_leave_their_folder_do_not_decode() {
        for path in ["", "/etc", "..", "a/../../b", "a//b", "./a", "a/", "a\0b"] {
            let frame = frame::encode(&path.as_bytes()).unwrap();
            assert!(frame::read::<RelPath>(&mut &frame[..]).is_err(), "{path:?}");
        }
    }

    #[test]
    fn odd_names_are_kept_as_they_are() {
        let path = RelPath::try_from(b"a b/caf\xe9/..x".to_vec()).unwrap();
        let frame = frame::encode(&path).unwrap();
        assert_eq!(frame::read::<RelPath>(&mut &frame[..]).unwrap(), path);
    }
}
