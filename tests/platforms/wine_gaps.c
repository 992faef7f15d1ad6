/* What Debian 12's Wine lacks. It is built as bcryptprimitives.dll, from which Rust's runtime draws random numbers. */
#include <math.h>
#include <string.h>
#include <windows.h>

BOOLEAN NTAPI SystemFunction036(PVOID buffer, ULONG length);

__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T size) { return SystemFunction036(data, size); }

typedef struct { double real, imaginary; } complex_number;

static complex_number complex_exp(complex_number z) {
    return (complex_number){exp(z.real) * cos(z.imaginary), exp(z.real) * sin(z.imaginary)};
}

/* NumPy calls the C library's cexp, which is a stub that aborts. In this process it becomes a jump to ours. */
BOOL WINAPI DllMain(HINSTANCE self, DWORD reason, LPVOID unused) {
    unsigned char jump[12] = {0x48, 0xb8, [10] = 0xff, 0xe0}; /* mov rax, ours; jmp rax */
    void *ours = complex_exp, *stub = GetProcAddress(GetModuleHandleA("ucrtbase"), "cexp");
    memcpy(jump + 2, &ours, sizeof ours);
    return reason != DLL_PROCESS_ATTACH || WriteProcessMemory(GetCurrentProcess(), stub, jump, sizeof jump, NULL);
}
