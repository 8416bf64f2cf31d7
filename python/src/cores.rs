//! Keeping work on the core that asked for it.
//!
//! The system starts a new thread on an idle core, which may run at half speed for its first tens of milliseconds.
//! A caller that only waits for the thread leaves its own core free.

pub use self::system::Core;

#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the standard library cannot choose a thread's core")]
mod system {
    pub struct Core(usize);

    impl Core {
        /// The one that this thread is on.
        pub fn current() -> Option<Self> {
            // SAFETY: it takes no arguments.
            let index = usize::try_from(unsafe { libc::sched_getcpu() }).ok()?;
            (index < libc::CPU_SETSIZE as usize).then_some(Self(index))
        }

        /// Moves this thread there, and leaves it free to move again.
        pub fn enter(self) {
            let size = size_of::<libc::cpu_set_t>();
            // SAFETY: zeros are an empty set, both sets have this size, and the index is within them.
            unsafe {
                let (mut allowed, mut only) = std::mem::zeroed();
                libc::CPU_SET(self.0, &mut only);
                if libc::sched_getaffinity(0, size, &mut allowed) == 0 {
                    libc::sched_setaffinity(0, size, &only);
                    libc::sched_setaffinity(0, size, &allowed);
                }
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub struct Core;

    impl Core {
        pub fn current() -> Option<Self> {
            None
        }

        pub fn enter(self) {}
    }
}
