name: small_conv_net
module: own_parts
width: 8
