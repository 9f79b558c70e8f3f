; Spleen, by Frederic Cambus (BSD 2-clause), from Debian's fonts-spleen: 128 glyphs of 8 by 16.

%include "arch/constants.inc"

PSF1_HEADER_SIZE equ 4

section .rodata
global font
font:
    incbin FONT, PSF1_HEADER_SIZE, 128 * 16
