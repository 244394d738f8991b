/* For building and testing only: the glibc symbols that Debian's libraries need in order to load under musl. */
#include <stdarg.h>
#include <stddef.h>

int vsnprintf(char *, size_t, const char *, va_list);
int vfprintf(void *, const char *, va_list);
void *memcpy(void *, const void *, size_t);
int getentropy(void *, size_t);
void abort(void);
extern void *stdout;

#define FORWARD(call) { va_list rest; va_start(rest, format); int result = call; va_end(rest); return result; }
int __snprintf_chk(char *out, size_t size, int flag, size_t room, const char *format, ...) FORWARD(vsnprintf(out, size, format, rest))
int __sprintf_chk(char *out, int flag, size_t room, const char *format, ...) FORWARD(vsnprintf(out, room, format, rest))
int __fprintf_chk(void *file, int flag, const char *format, ...) FORWARD(vfprintf(file, format, rest))
int __printf_chk(int flag, const char *format, ...) FORWARD(vfprintf(stdout, format, rest))
void *__memcpy_chk(void *to, const void *from, size_t size, size_t room) { return memcpy(to, from, size); }

char __libc_single_threaded;
unsigned arc4random(void) { unsigned value; getentropy(&value, sizeof value); return value; }
int _dl_find_object(void *address, void *result) { return -1; }
void __strftime_l(void) { abort(); }
void __cxa_thread_atexit_impl(void) { abort(); }
