//! Pieces of profiles, for tests that need a network of their own.

/// A profile's head and its links, each given as `node:port-node:port`. `nodes` have their keys after
/// their names, with semicolons between them.
pub fn network(nodes: &[&str], links: &[&str]) -> String {
    let node = |node: &&str| {
        let (name, keys) = node.split_once(';').unwrap_or((node, ""));
        format!("[node.{name}]\n{}\n", keys.replace(';', "\n"))
    };
    let link = |link: &&str| format!("[[link]]\nends = ['{}']\n", link.replacen('-', "', '", 1));
    ["version = 1\n".to_owned()]
        .into_iter()
        .chain(nodes.iter().map(node))
        .chain(links.iter().map(link))
        .collect()
}

/// A stream of one frame a millisecond from node `a` to node `b`, for UDP to this port. `keys` have
/// semicolons between them.
pub fn stream(name: &str, port: u16, keys: &str) -> String {
    format!(
        "[stream.{name}]\ntalker = 'a'\nlisteners = ['b']\ninterval = '1ms'\n{}\n\
         match = {{ protocol = 'udp', destination-ip = '192.0.2.2', destination-port = {port} }}\n",
        keys.replace(';', "\n")
    )
}

/// Writes a file that lasts as long as the guest, and returns its path.
pub fn save(name: &str, content: &str) -> String {
    let path = format!("/run/lab/{name}.toml");
    std::fs::write(&path, content).expect("writing a profile");
    path
}

/// Saves `cell.toml` with so many times its intervals. Each change of a gate wakes the emulator, so a test that
/// mostly waits is as many times quicker with it.
pub fn slow_cell(times: u32) -> String {
    let cell = std::fs::read_to_string(crate::example("cell.toml")).expect("the example");
    let slower = |line: &str| match line.strip_suffix("ms\"").and_then(|line| line.split_once('"')) {
        Some((key, millis)) => {
            format!("{key}\"{}ms\"\n", millis.parse::<u32>().expect("a whole number") * times)
        }
        None => format!("{line}\n"),
    };
    save("slow-cell", &cell.lines().map(slower).collect::<String>())
}
