import loci.formats.*;
import loci.formats.meta.IMetadata;
import ome.units.UNITS;
import ome.units.quantity.Length;
import ome.xml.model.primitives.Color;

/** Prints what Bio-Formats reads of each file, as one line of `key=value;` pairs. */
public class InBioFormats {
    public static void main(String[] paths) throws Exception {
        loci.common.DebugTools.setRootLevel("OFF");
        for (String path : paths) {
            IMetadata found = MetadataTools.createOMEXMLMetadata();
            try (ImageReader reader = new ImageReader()) {
                reader.setMetadataStore(found);
                reader.setId(path);
                String line = "tzc=" + reader.getSizeT() + " " + reader.getSizeZ() + " ";
                line += reader.getSizeC() + ";spacing=" + microns(found.getPixelsPhysicalSizeZ(0));
                line += microns(found.getPixelsPhysicalSizeY(0));
                line += microns(found.getPixelsPhysicalSizeX(0)) + ";colours=";
                for (int channel = 0; channel < found.getChannelCount(0); channel++) {
                    Color colour = found.getChannelColor(0, channel);
                    if (colour != null) line += String.format("%06X ", colour.getValue() >>> 8);
                }
                System.out.println(line + ";");
            }
        }
    }

    static String microns(Length length) {
        return (length == null ? "nan" : length.value(UNITS.MICROMETER)) + " ";
    }
}
