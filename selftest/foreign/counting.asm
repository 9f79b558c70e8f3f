; A multiboot 1 kernel in 32-bit mode that shares nothing with assay. It prints its command line,
; and the instructions and the bytes of a long loop. EXIT is its code for port F4H, or -1 to halt.

bits 32
section .text

    dd 0x1badb002, 0, -0x1badb002

global start
start:
    mov esp, 0x200000
    cmp eax, 0x2badb002
    jne finish
    mov esi, [ebx + 16]
    call print_line

    xor eax, eax
    xor edx, edx
    mov ecx, 0xc1
    wrmsr
    mov eax, 0x4300c0           ; instructions, in every ring, enabled
    mov ecx, 0x186
    wrmsr
    mov ecx, 1000000
    mov esi, 0x400000
.turn:
    mov ebx, [esi]
    add esi, 16
    loop .turn
    rdpmc                       ; 3000002 so far
    call print_number
    lea eax, [esi - 0x400000]
    call print_number

finish:
%if EXIT >= 0
    mov eax, EXIT
    out 0xf4, eax
%endif
    cli
    hlt

print_number:
    pushad
    mov esi, 0x300000
    mov byte [esi], 0
    mov ecx, 10
.digit:
    xor edx, edx
    div ecx
    add dl, '0'
    dec esi
    mov [esi], dl
    test eax, eax
    jnz .digit
    call print_line
    popad
    ret

print_line:
    mov dx, 0x3f8
.next:
    lodsb
    test al, al
    jz .done
    out dx, al
    jmp .next
.done:
    mov al, 10
    out dx, al
    ret
