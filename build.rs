//! Rebuilds when a file that is embedded in the binary is added or changed.

fn main() {
    println!("cargo::rerun-if-changed=providers");
    println!("cargo::rerun-if-changed=src/admin/dashboard");
}
