# A tomogram that was reconstructed twice, from the even and the odd frames.
# Their mean is filtered, and their difference tells the tuning what the noise is like.
input:
  path: even.mrc
  other_half: odd.mrc
output: smooth.mrc
diffusion:
  padding: auto   # Constant regions that reach a corner keep their value. Or a number, or false.
