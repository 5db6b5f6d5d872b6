//! The manual and the packaged files, held to the binary and to each other.

use std::fs;

use super::{in_repository, read};
use crate::harness::{Scratch, fails, succeeds, xorcache};

#[test]
fn man_pages_and_completions_know_the_commands_and_flags() {
    let pages = Scratch::create();
    succeeds(xorcache(&format!("man {}", pages.path("man1").display())));
    let page = |name: &str| fs::read_to_string(pages.path(&format!("man1/{name}.1"))).unwrap();
    assert!(page("xorcache").contains(r"xorcache\-doctor(1)"));
    assert!(page("xorcache-serve").contains(r"\-\-secret\-file"));
    for shell in ["bash", "zsh", "fish"] {
        assert!(succeeds(xorcache(&format!("completions {shell}"))).contains("secret-file"));
    }
}

#[test]
fn every_key_that_the_packaged_configuration_suggests_is_valid() {
    let (files, text) = (Scratch::create(), read("systemd/xorcache.toml"));
    let is_key = |rest: &&str| rest.starts_with(char::is_alphabetic);
    let lines = text.lines().map(|line| line.strip_prefix('#').filter(is_key).unwrap_or(line));
    fs::write(files.path("all.toml"), lines.collect::<Vec<_>>().join("\n")).unwrap();
    // Files are opened only once every key has passed.
    let serve = xorcache(&format!("serve --config {}", files.path("all.toml").display()));
    fails(serve, 2, "--secret-file: cannot read");
}

/// What a renderer makes of a heading, for links to it.
fn anchor(heading: &str) -> String {
    let text = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    text.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let docs = fs::read_dir(in_repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.chain(["README.md", "bench/README.md"].map(in_repository));
    let mut broken = Vec::new();
    for page in pages.filter(|path| path.extension().is_some_and(|it| it == "md")) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let there = fs::read_to_string(&target).unwrap_or_default();
            let mut anchors = there.lines().filter(|line| line.starts_with('#')).map(anchor);
            if !target.exists() || !(section.is_empty() || anchors.any(|it| it == section)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
