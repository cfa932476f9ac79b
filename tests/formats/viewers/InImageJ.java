import ij.*;
import ij.measure.Calibration;
import ij.process.*;

/** Prints what ImageJ shows of each file, as one line of `key=value;` pairs. */
public class InImageJ {
    public static void main(String[] paths) {
        for (String path : paths) {
            ImagePlus image = IJ.openImage(path);
            Calibration scale = image.getCalibration();
            say("unit", scale.getUnit().replace('\u00b5', 'u'));
            say("spacing", scale.pixelDepth + " " + scale.pixelHeight + " " + scale.pixelWidth);
            say("tzc", image.getNFrames() + " " + image.getNSlices() + " " + image.getNChannels());
            say("mode", image.isComposite() ? ((CompositeImage) image).getModeAsString() : "");
            ImageProcessor plane = image.getProcessor();
            say("inverted", plane.isInvertedLut());
            String row = "", ranges = "", colours = "";
            plane.setCalibrationTable(scale.getCTable());
            for (int x = 0; x < plane.getWidth(); x++) row += plane.getPixelValue(x, 0) + " ";
            LUT[] tables = image.isComposite() ? image.getLuts() : new LUT[] {plane.getLut()};
            for (LUT table : tables) {
                ranges += scale.getCValue(table.min) + " " + scale.getCValue(table.max) + " ";
                colours += String.format("%06X ", table.getRGB(255) & 0xFFFFFF);
            }
            say("row", row);
            say("ranges", ranges);
            say("colours", colours);
            System.out.println();
        }
        System.exit(0);
    }

    static void say(String key, Object value) {
        System.out.print(key + "=" + value + ";");
    }
}
