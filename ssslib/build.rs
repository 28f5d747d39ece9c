//! Sets the library's soname, so that programs look for it by that name and not by the path that
//! they were linked with.

fn main() {
    // The name has no version, since every release keeps the interface.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libsss.so");
}
