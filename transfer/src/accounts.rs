//! Names of users and groups. An image's come from its own /etc, for the host's would mislead.

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use libfs::Session;

/// Room for tens of thousands of accounts. The rest of a larger file is not read.
pub const DATABASE_MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Database {
    Users,
    Groups,
}

pub struct Accounts {
    session: Session,
    /// The directory of the image that holds `etc`.
    root: PathBuf,
    /// By database, and whether it is the host's.
    loaded: HashMap<(Database, bool), Vec<Account>>,
}

struct Account {
    name: String,
    id: u32,
    /// The field after the id, which for a user is the login group.
    group: Option<u32>,
}

impl Accounts {
    pub fn new(session: &Session) -> Self {
        Self::below(session, Path::new("/"))
    }

    /// Those of a system that lies in a directory of the image.
    pub fn below(session: &Session, root: &Path) -> Self {
        Self { session: session.clone(), root: root.to_owned(), loaded: HashMap::new() }
    }

    /// The accounts of the side that `file` is on.
    fn accounts(&mut self, database: Database, file: &Path) -> &[Account] {
        let on_host = self.session.host_path(file).is_some();
        self.loaded.entry((database, on_host)).or_insert_with(|| {
            let root = if on_host { Path::new("host:/") } else { &self.root };
            let name = if database == Database::Users { "passwd" } else { "group" };
            let text = read(&self.session, &root.join("etc").join(name)).unwrap_or_default();
            parse_all(&text)
        })
    }

    pub fn name(&mut self, database: Database, file: &Path, id: u32) -> Option<String> {
        let account = self.accounts(database, file).iter().find(|account| account.id == id);
        account.map(|account| account.name.clone())
    }

    pub fn name_or_number(&mut self, database: Database, file: &Path, id: u32) -> String {
        self.name(database, file, id).unwrap_or_else(|| id.to_string())
    }

    /// The id of the account that has this name, even if the name is a number.
    pub fn named(&mut self, database: Database, file: &Path, name: &str) -> Option<u32> {
        let account = self.accounts(database, file).iter().find(|it| it.name == name)?;
        Some(account.id).filter(|id| *id != u32::MAX)
    }

    pub fn login_group(&mut self, file: &Path, user: &str) -> Option<u32> {
        let account = self.accounts(Database::Users, file).iter().find(|it| it.name == user)?;
        account.group.filter(|id| *id != u32::MAX)
    }

    /// The id that `text` is, or names. The largest number means "no change" to chown(2).
    pub fn id(&mut self, database: Database, file: &Path, text: &str) -> Option<u32> {
        let named = || self.named(database, file, text);
        text.parse().ok().or_else(named).filter(|id| *id != u32::MAX)
    }
}

fn read(session: &Session, path: &Path) -> Option<Vec<u8>> {
    // Opening a named pipe would wait for a writer.
    session.metadata(path).ok().filter(|metadata| metadata.is_file())?;
    let mut text = Vec::new();
    session.open(path).ok()?.take(DATABASE_MAX_BYTES).read_to_end(&mut text).ok()?;
    Some(text)
}

/// The ids by their names, from the text of /etc/passwd or /etc/group.
pub fn ids_in(text: &[u8]) -> HashMap<String, u32> {
    // The first line of a name counts.
    parse_all(text).into_iter().rev().map(|it| (it.name, it.id)).collect()
}

fn parse_all(text: &[u8]) -> Vec<Account> {
    String::from_utf8_lossy(text).lines().chain(["root:x:0:0"]).filter_map(parse).collect()
}

fn parse(line: &str) -> Option<Account> {
    let mut fields = line.split(':');
    let name = fields.next().filter(|name| !name.is_empty() && !name.contains(char::is_control))?;
    let id = fields.nth(1)?.parse().ok()?;
    Some(Account { name: name.into(), id, group: fields.next().and_then(|it| it.parse().ok()) })
}
