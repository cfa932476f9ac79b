"""What tuning tells the user about an image and its settings."""

NO_NOISE = (
    "No noise was found in a sample of the image, so the automatic parameters leave it nearly "
    "unchanged. To smooth it anyway, give numbers as threshold and time."
)
RESCALED = (
    "With rescale_trace, the threshold is relative to the strongest edge of the whole image, "
    "which a sample can miss. So the automatic values are approximate. Use threshold: auto, or an "
    "absolute threshold with rescale_trace: false."
)
ARTEFACTS = {
    "padding": "Regions of the constant value {padding:g} are taken for padding. They keep that "
    "value, and do not bleed into the rest. To filter them too, set padding: false.",
    "saturation": "Regions of the greatest value, {saturation:g}, are taken for saturated. They "
    "keep that value, and do not bleed into the rest. To filter them too, set saturation: false.",
    "hot_voxels": "About 1 in {rarity:,} voxels is hot: far above its neighbours, as no real spot "
    "is. Those keep their value, and spread nowhere. To fill them in, set hot_voxels: repair.",
}
FLICKER = (
    "The brightness flickers from slice to slice, by about {:.2g}. The filter cannot mend that, "
    "and may keep it as edges. Level the slices first."
)
PATTERN = (
    "A fine pattern repeats in every slice, such as moire or a camera's offsets. It was left out "
    "of the tuning, and some of it may remain."
)
