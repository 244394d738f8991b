/* Debian builds the netfilter libraries with _FORTIFY_SOURCE, whose functions musl lacks. The musl executables carry these. */
#include <stdarg.h>
#include <stddef.h>

int vsnprintf(char *, size_t, const char *, va_list);
int vfprintf(void *, const char *, va_list);
extern void *stdout;

#define FORWARD(call) { va_list rest; va_start(rest, format); int result = call; va_end(rest); return result; }
int __snprintf_chk(char *out, size_t size, int flag, size_t room, const char *format, ...) FORWARD(vsnprintf(out, size, format, rest))
int __fprintf_chk(void *file, int flag, const char *format, ...) FORWARD(vfprintf(file, format, rest))
int __printf_chk(int flag, const char *format, ...) FORWARD(vfprintf(stdout, format, rest))
