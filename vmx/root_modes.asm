; The 32-bit side of root_modes.c.

%include "kernel/snippet.inc"

section .bss
global vmx_carried_regions
vmx_carried_regions:
.vmxon: resq 1
.vmcs: resq 1                           ; all ones if there is none, and both instructions then fail

bits 32
section .text

global vmx_resume_operation
vmx_resume_operation:
    vmxon [vmx_carried_regions.vmxon]
    vmptrld [vmx_carried_regions.vmcs]
    ret

global vmx_suspend_operation
vmx_suspend_operation:
    vmclear [vmx_carried_regions.vmcs]
    vmxoff
    ret

%macro both_widths 0
SNIPPET vmx_snippet_exit
ENDS
%endmacro
ASSEMBLE both_widths, 64, 32
