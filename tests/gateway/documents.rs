//! The manual and the deployment files are held to the product.

use std::fs;
use std::process::Command;

use gateway::base::files::list;
use gateway::config::FileKind;
use gateway::config::format::Schema;

use crate::support::*;

fn read(path: &str) -> String {
    fs::read_to_string(repository(path)).unwrap()
}

fn pages() -> Vec<String> {
    let names = list(&repository("docs")).into_iter().filter(|(name, _)| name.ends_with(".md"));
    names.map(|(name, _)| format!("docs/{name}")).chain(["README.md".to_owned()]).collect()
}

/// How many table rows have `name` in their first cell.
fn rows_for(name: &str, text: &str) -> usize {
    let first_cells = text.lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    first_cells.filter(|cell| cell.contains(&format!("`{name}`"))).count()
}

fn sources(folder: &str) -> String {
    Site::copy_of(&repository("src").join(folder)).everything_in("")
}

#[test]
fn every_configuration_example_is_valid() {
    let mut checked = 0;
    for page in pages() {
        for block in read(&page).split("```").skip(1).step_by(2) {
            let (kind, example) = block.split_once('\n').unwrap();
            let site = match kind.split_once(' ').unwrap_or((kind, "")) {
                ("toml", _) => Site::new(example),
                ("csv", name) => {
                    assert!(FileKind::ALL.iter().any(|kind| kind.usual_name() == name), "{page}: name the file");
                    Site::new("").file(name, example)
                }
                _ => continue,
            };
            let (code, output) = site.run("check");
            assert!(code == 0 && !output.contains("UNKNOWN_FIELD"), "{page}:\n{example}\n{output}");
            checked += 1;
        }
    }
    assert!(checked >= 12);
    for (_, folder) in list(&repository("config/examples")) {
        assert_eq!(Site::copy_of(&folder).run("check").0, 0, "{folder:?}");
    }
}

#[test]
fn every_setting_is_documented_once_and_every_documented_one_exists() {
    let manual = read("docs/configuration.md");
    let tables = "tls identity identity.jwt identity.signatures matching store proxy headers cors alerts bans \
                  retention admin admin.tls log files fleet decision";
    let mut documented = 0;
    for prefix in tables.split_whitespace().map(|table| format!("{table}.")).chain([String::new()]) {
        // An unknown key that is like no known one has them all listed.
        let site = Site::empty().file("gateway.toml", format!("upstream = \"builtin:echo\"\n{prefix}0 = 1"));
        let (_, output) = site.run("check");
        let known = output.split_once("use one of: ").unwrap().1.split_once(" [").unwrap().0;
        for name in known.split(", ").map(|name| format!("{prefix}{name}")) {
            if !tables.split_whitespace().chain(["tiers", "policy", "route"]).any(|table| table == name) {
                assert_eq!(rows_for(&name, &manual), 1, "{name}");
                documented += 1;
            }
        }
    }
    let settings = manual.split_once("## Validation").unwrap().0.lines();
    let first_cells = settings.filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    assert_eq!(first_cells.map(|cell| cell.matches('`').count() / 2).sum::<usize>(), documented);
}

#[test]
fn every_column_and_error_code_is_documented_once() {
    let sections = [
        (FileKind::Clients, "files", "## `clients.csv`"),
        (FileKind::ClientCidr, "files", "## `client_cidr.csv`"),
        (FileKind::Blocklist, "files", "## `ip_allowlist.csv`"),
        (FileKind::Policies, "policies", "## Fields"),
        (FileKind::Messages, "replies", "## Your own messages"),
    ];
    for (kind, page, heading) in sections {
        let page = read(&format!("docs/{page}.md"));
        let section = page.split_once(heading).unwrap().1.split("\n## ").next().unwrap();
        Schema::of(kind).columns.iter().for_each(|column| assert_eq!(rows_for(column, section), 1, "{column}"));
    }

    let (faults, refusals) =
        (read("src/base/invalid.rs"), read("src/pipeline/refusal.rs") + &read("src/admin/error.rs"));
    let variants = faults.split_once("enum Fault {").unwrap().1.split_once('}').unwrap().0.split_whitespace();
    let shout = |name: &str| {
        name.chars()
            .map(|c| if c.is_uppercase() { format!("_{c}") } else { c.to_uppercase().to_string() })
            .collect::<String>()
    };
    let is_code = |text: &&str| text.len() > 3 && text.chars().all(|c| c.is_ascii_uppercase() || c == '_');
    let codes = variants.map(|name| shout(name).trim_matches(['_', ',']).to_owned());
    let codes: Vec<String> = codes.chain(refusals.split('"').filter(is_code).map(str::to_owned)).collect();
    let manual: String = pages().iter().map(|page| read(page)).collect();
    assert!(codes.len() > 30);
    codes.iter().for_each(|code| assert_eq!(rows_for(code, &manual), 1, "{code}"));
}

#[test]
fn every_admin_route_is_documented() {
    let site = Site::new("").with_admin();
    let gateway = site.start();
    let (document, manual) = (site.log_in(&gateway, "viewer").get("/admin/openapi.json"), read("docs/admin-api.md"));
    for (path, methods) in document["paths"].as_object().unwrap() {
        for route in methods.as_object().unwrap().keys().map(|method| format!("`{} {path}`", method.to_uppercase())) {
            assert!(manual.contains(&route), "{route}");
        }
    }
}

#[test]
fn every_link_leads_somewhere_and_the_readme_names_every_page() {
    let anchor = |line: &str| {
        let heading = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        heading.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for page in pages() {
        assert!(page == "README.md" || read("README.md").contains(&format!("]({page})")), "{page}");
        let text = read(&page);
        let links = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
        for link in links.filter(|link| !link.starts_with("http")) {
            let (file, place) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { repository(&page) } else { repository(&page).with_file_name(file) };
            let has_place = || {
                fs::read_to_string(&target).unwrap().lines().any(|line| line.starts_with('#') && anchor(line) == place)
            };
            assert!(target.exists() && (place.is_empty() || has_place()), "{page}: {link}");
        }
    }
}

#[test]
fn folders_depend_one_way_as_the_architecture_page_says() {
    let page = read("docs/architecture.md");
    let rows = page.split("\n## ").next().unwrap().lines();
    let order: Vec<&str> = rows.filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect();
    assert_eq!(order.len(), list(&repository("src")).iter().filter(|(_, path)| path.is_dir()).count());
    for (position, folder) in order.iter().enumerate() {
        let text = sources(folder);
        assert!(!text.contains("crate::{"), "{folder} hides what it uses");
        for later in &order[position + 1..] {
            assert!(!text.contains(&format!("crate::{later}")), "{folder} uses {later}");
        }
    }
}

#[test]
fn no_two_files_of_the_proxy_import_each_other() {
    for folder in ["src/proxy", "src/proxy/upstream"] {
        let module = |(name, path): (String, std::path::PathBuf)| {
            let text =
                if path.is_dir() { Site::copy_of(&path).everything_in("") } else { fs::read_to_string(path).unwrap() };
            (name.trim_end_matches(".rs").to_owned(), text)
        };
        let modules: Vec<_> = list(&repository(folder)).into_iter().map(module).collect();
        let imports = |text: &str, name: &str| {
            let statements = text.split("use ").skip(1).filter_map(|rest| rest.split(';').next());
            let mut paths =
                statements.filter_map(|path| path.strip_prefix("super::").or(path.strip_prefix("crate::proxy::")));
            paths.any(|path| path.split("::").next().unwrap().split(['{', ',', ' ', '}']).any(|word| word == name))
        };
        assert!(modules.iter().any(|(name, _)| modules.iter().any(|(_, text)| imports(text, name))));
        for (name, text) in &modules {
            for (other, its_text) in modules.iter().filter(|(other, _)| other != name) {
                assert!(!(imports(text, other) && imports(its_text, name)), "{folder}: {name} and {other}");
            }
        }
    }
}

#[test]
fn systemd_accepts_the_units() {
    let service = read("deploy/gateway.service").replace("/usr/local/bin/gateway", BINARY);
    let site = Site::empty().file("gateway.service", service).file("gateway.socket", read("deploy/gateway.socket"));
    let units = ["gateway.service", "gateway.socket"].map(|unit| site.path(unit));
    let (code, output) = run(Command::new("systemd-analyze").arg("verify").args(units), b"");
    assert!(code == 0 && !output.contains("gateway."), "{output}");
}

#[test]
fn the_container_configuration_is_valid() {
    for folder in ["deploy/container", "deploy/fleet"] {
        assert_eq!(Site::copy_of(&repository(folder)).run("check").0, 0, "{folder}");
    }
}
