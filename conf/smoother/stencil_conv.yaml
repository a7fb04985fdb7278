name: stencil_conv
channels: 4
width: 32
