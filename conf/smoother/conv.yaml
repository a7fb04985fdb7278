name: conv
channels: 8
