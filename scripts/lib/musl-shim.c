/* For building and testing only: the glibc symbols that Debian's C++ library needs in order to load under musl. */
#include <stdarg.h>
#include <stddef.h>

int vsnprintf(char *, size_t, const char *, va_list);
int vfprintf(void *, const char *, va_list);
void *memcpy(void *, const void *, size_t);
int getentropy(void *, size_t);
unsigned long getauxval(unsigned long);
void abort(void);

#define FORWARD(call) { va_list rest; va_start(rest, format); int result = call; va_end(rest); return result; }
int __sprintf_chk(char *out, int flag, size_t room, const char *format, ...) FORWARD(vsnprintf(out, room, format, rest))
int __fprintf_chk(void *file, int flag, const char *format, ...) FORWARD(vfprintf(file, format, rest))
void *__memcpy_chk(void *to, const void *from, size_t size, size_t room) { return memcpy(to, from, size); }

unsigned long __getauxval(unsigned long type) { return getauxval(type); }
char __libc_single_threaded;
unsigned __cpu_model[4];
int __cpu_indicator_init(void) { return 0; }
unsigned arc4random(void) { unsigned value; getentropy(&value, sizeof value); return value; }
int _dl_find_object(void *address, void *result) { return -1; }
void __strftime_l(void) { abort(); }
int __cxa_thread_atexit_impl(void *destructor, void *object, void *library) { return 0; }
