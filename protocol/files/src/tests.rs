//! Transfers between two stores, and the limits on what a peer sends.

use std::fs;
use std::io::{self, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;

use relux_model::{Bundle, Digest, RelPath};
use tempfile::TempDir;

use crate::*;

/// A store that holds these blobs, and its folder.
fn store_with(blobs: &[&[u8]]) -> (BlobStore, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let store = BlobStore::open(folder.path()).unwrap();
    for &blob in blobs {
        let size = blob.len() as u64;
        store.put(&Digest::of(blob), size, 0, blob).unwrap();
    }
    (store, folder)
}

fn entry<C>(path: &str, node: Node<C>) -> Entry<C> {
    Entry {
        path: RelPath::new(path).unwrap(),
        node,
    }
}

fn file(content: &[u8], stated_size: usize) -> Node<Digest> {
    Node::File {
        mode: 0o644,
        size: stated_size as u64,
        content: Digest::of(content),
    }
}

/// A tree of so many copies of one file.
fn tree_of(file: Node<Digest>, copies: usize) -> Tree {
    let entries = (0..copies).map(|number| entry(&number.to_string(), file.clone()));
    Tree {
        entries: entries.collect(),
        ..Tree::default()
    }
}

struct Transfer {
    fetched: Result<Tree, TransferError>,
    bytes_read: u64,
}

/// Fetches over a link that breaks after `budget` bytes.
fn transfer(
    from: &BlobStore,
    to: &BlobStore,
    listing: &[u8],
    max_bytes: u64,
    budget: u64,
) -> Transfer {
    let (near, far) = UnixStream::pair().unwrap();
    let mut source = from.clone();
    std::thread::spawn(move || serve_tree(&mut &far, &mut &far, &mut source));

    let mut link = BufReader::new((&near).take(budget));
    let fetched = fetch_tree(to, &Digest::of(listing), max_bytes, &mut link, &mut &near);
    Transfer {
        fetched,
        bytes_read: budget - link.get_ref().limit(),
    }
}

/// Bytes that do not compress.
fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

fn shell(folder: &Path, script: &str) -> String {
    let output = std::process::Command::new("sh")
        .args(["-ec", script])
        .current_dir(folder)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_transfer_goes_on_where_it_was_cut_off() {
    let content = noise(4 << 20);
    let listing = tree_of(file(&content, content.len()), 1).encode().unwrap();
    let (from, _from_folder) = store_with(&[&content, &listing]);
    let (to, _to_folder) = store_with(&[]);

    let first = transfer(&from, &to, &listing, u64::MAX, 3 << 20);
    let error = first.fetched.unwrap_err();
    assert_eq!(
        error.stream_error().map(io::Error::kind),
        Some(io::ErrorKind::UnexpectedEof)
    );

    let second = transfer(&from, &to, &listing, u64::MAX, u64::MAX);
    second.fetched.unwrap();
    assert!(to.contains(&Digest::of(&content)));
    assert!(second.bytes_read < 3 << 19, "{}", second.bytes_read);
}

#[test]
fn a_damaged_beginning_is_dropped() {
    let content = noise(3 << 20);
    let digest = Digest::of(&content);
    let size = content.len() as u64;
    let (store, _folder) = store_with(&[]);

    let cut = store.put(&digest, size, 0, &vec![0; 2 << 20][..]);
    assert!(matches!(cut, Err(BlobError::Stream(_))));

    let resumed = store.put(&digest, size, store.begun(&digest), &content[2 << 20..]);
    assert!(matches!(resumed, Err(BlobError::WrongDigest)));
    assert_eq!(store.begun(&digest), 0);
}

#[test]
fn a_snapshot_over_a_limit_or_larger_than_it_says_is_refused() {
    for (stated_size, copies, refusal) in [
        (5, 3, "15 bytes, over the limit of 10"),
        (0, MAX_SNAPSHOT_ENTRIES + 1, "500001 files and folders"),
        (1, 1, "larger than the list of files says"),
    ] {
        let listing = tree_of(file(b"12345", stated_size), copies)
            .encode()
            .unwrap();
        let (from, _from_folder) = store_with(&[b"12345", &listing]);
        let (to, _to_folder) = store_with(&[]);

        let error = transfer(&from, &to, &listing, 10, u64::MAX)
            .fetched
            .unwrap_err();
        assert!(error.to_string().contains(refusal), "{error}");
        assert!(error.is_bad_data());
        assert!(!to.contains(&Digest::of(b"12345")));
    }
}

#[test]
fn a_replica_refuses_a_file_that_is_larger_than_the_tree_says() {
    let understated = tree_of(file(b"12345", 1), 1);
    let (store, folder) = store_with(&[b"12345"]);
    let root = folder.path().join("copy");
    let mut replica = Replica::create_empty(&root).unwrap();

    let synced = replica.sync(&root, &understated, &store);
    assert!(matches!(synced, Err(ReplicaError::LargerThanListed { .. })));
}

#[test]
fn a_replica_drops_every_damaged_blob_in_one_pass() {
    let (store, folder) = store_with(&[b"one", b"two"]);
    let blob = |content| folder.path().join(Digest::of(content).to_string());
    fs::write(blob(b"one"), "111").unwrap();
    fs::write(blob(b"two"), "222").unwrap();
    let tree = Tree {
        entries: vec![entry("a", file(b"one", 3)), entry("b", file(b"two", 3))],
        ..Tree::default()
    };
    let root = folder.path().join("copy");
    let mut replica = Replica::create_empty(&root).unwrap();

    let synced = replica.sync(&root, &tree, &store);
    assert!(matches!(synced, Err(ReplicaError::Damaged(_))));
    assert!(!blob(b"one").exists());
    assert!(!blob(b"two").exists());
}

#[test]
fn a_replica_is_made_true_again_and_what_nobody_touched_is_not_copied_anew() {
    let (store, folder) = store_with(&[b"12345"]);
    let mut tree = Tree::default();
    for name in ["a", "b", "c"] {
        tree.entries.push(entry(name, Node::Folder));
    }
    tree.entries
        .push(entry("l", Node::Link { target: "a".into() }));
    for name in [
        "a/edited", "a/gone", "a/linked", "a/mode", "a/same", "b/f", "c/f",
    ] {
        tree.entries.push(entry(name, file(b"12345", 5)));
    }

    let root = folder.path().join("copy");
    let mut replica = Replica::create_empty(&root).unwrap();
    replica.sync(&root, &tree, &store).unwrap();
    let describe = "find . -printf '%y %m %n %p %l\\n' | sort; cat */* l/*; stat -c '%i %z' a/same";
    let before = shell(&root, describe);

    shell(
        &root,
        "printf 54321 >a/edited; touch -r a/same a/edited
         rm a/gone; mkfifo a/gone
         ln a/linked ../twin
         chmod +x a/mode; chmod 500 b
         mv c ../outside; ln -s ../outside c
         ln -sfn b l
         mkdir -p stray/deep; touch a/stray",
    );
    replica.sync(&root, &tree, &store).unwrap();
    assert_eq!(shell(&root, describe), before);
    assert_eq!(shell(&root, "ls ../outside"), "f\n");
}

#[test]
fn a_replica_has_the_times_and_modes_of_each_snapshot_that_it_is_given() {
    let (store, folder) = store_with(&[b"12345"]);
    let original = folder.path().join("original");
    let copy = folder.path().join("copy");
    fs::create_dir(&original).unwrap();
    shell(&original, "mkdir d; printf 12345 >d/f; ln -s d l");
    let mut replica = Replica::create_empty(&copy).unwrap();

    let mut inodes = Vec::new();
    for change in [
        "chmod 400 d/f; chmod 1500 d; touch -h -d '2001-02-03 04:05:06.789' d d/f l",
        "touch -h -d 1999-01-01 d/f l; chmod 750 d",
    ] {
        shell(&original, change);
        let paths = ["d", "d/f", "l"].map(|path| RelPath::new(path).unwrap());
        let tree = Tree::capture(&original, paths.into(), &mut Digests::default()).unwrap();
        let tree = Tree::decode(&tree.encode().unwrap()).unwrap();
        replica.sync(&copy, &tree, &store).unwrap();
        Replica::finish_folders(&copy, &tree).unwrap();

        let describe = "find . -mindepth 1 -printf '%p %m %T@\\n' | sort";
        assert_eq!(shell(&copy, describe), shell(&original, describe));
        inodes.push(shell(&copy, "stat -c '%i %w' d/f"));
    }
    assert_eq!(
        inodes[0], inodes[1],
        "a file that was only touched is not copied again"
    );
}

#[test]
fn a_tree_with_attributes_begins_as_one_without() {
    let plain = tree_of(file(b"12345", 5), 1);
    let mut full = plain.clone();
    full.attributes = vec![Attributes::of(&fs::metadata("/").unwrap())];
    assert!(full.encode().unwrap().starts_with(&plain.encode().unwrap()));

    full.attributes.push(full.attributes[0]);
    assert!(Tree::decode(&full.encode().unwrap()).is_err());
}

#[test]
fn pruning_spares_what_is_held() {
    let listing = tree_of(file(b"held", 4), 1).encode().unwrap();
    let (store, _folder) = store_with(&[b"held", &listing, b"loose"]);
    let hold = store.hold(Digest::of(&listing));
    assert_eq!(store.prune(u64::MAX).unwrap(), 9 + listing.len() as u64);

    store.prune(0).unwrap();
    assert!(store.contains(&Digest::of(b"held")));
    assert!(!store.contains(&Digest::of(b"loose")));

    drop(hold);
    assert_eq!(store.prune(0).unwrap(), 0);
    assert_eq!(store.size(), 0);
}

#[test]
fn a_blob_that_has_changed_on_disk_counts_as_missing() {
    let (store, folder) = store_with(&[b"sound"]);
    let digest = Digest::of(b"sound");
    fs::write(folder.path().join(digest.to_string()), "damaged").unwrap();
    assert!(!store.contains(&digest));
}

#[test]
fn a_writer_that_fails_does_not_cost_the_blob() {
    let (store, _folder) = store_with(&[b"sound"]);
    let digest = Digest::of(b"sound");
    let copied = store.read_into(&digest, &mut [0; 2][..]);
    assert!(matches!(copied, Err(BlobError::Stream(_))));
    assert!(store.contains(&digest));
}

#[test]
fn a_bundle_that_would_unpack_too_large_is_refused_before_it_is_written() {
    let node = Node::File {
        mode: 0o644,
        size: MAX_BUNDLE_BYTES + 1,
        content: (),
    };
    let mut archive = zstd::Encoder::new(Vec::new(), 1).unwrap();
    frame::write_message(&mut archive, &Some(entry("bomb", node))).unwrap();
    let packed = archive.finish().unwrap();
    let bomb = Bundle {
        digest: Digest::of(&packed),
        size: packed.len() as u64,
    };

    let root = tempfile::tempdir().unwrap();
    let refusal = bundle::unpack_into(&bomb, &packed[..], root.path()).unwrap_err();
    assert!(refusal.to_string().contains("over the limit"));
    assert!(!root.path().join("bomb").exists());
}

#[test]
fn paths_that_could_leave_their_folder_do_not_decode() {
    for path in ["", "/etc", "..", "a/../../b", "a//b", "./a", "a/", "a\0b"] {
        let frame = frame::encode(&path.as_bytes()).unwrap();
        let decoded = frame::read_message::<RelPath>(&mut &frame[..]);
        assert!(decoded.is_err(), "{path:?}");
    }
}

#[test]
fn odd_names_are_kept_as_they_are() {
    let path = RelPath::try_from(b"a b/caf\xe9/..x".to_vec()).unwrap();
    let frame = frame::encode(&path).unwrap();
    let decoded: RelPath = frame::read_message(&mut &frame[..]).unwrap();
    assert_eq!(decoded, path);
}
