// Opens each file as ImageJ does, writes its values as floats beside it, and prints its colours.

import ij.IJ;
import ij.ImagePlus;
import ij.process.ImageProcessor;
import ij.process.LUT;
import java.io.BufferedOutputStream;
import java.io.DataOutputStream;
import java.io.FileOutputStream;

class Open {
  public static void main(String[] paths) throws Exception {
    for (String path : paths) {
      ImagePlus image = IJ.openImage(path);
      var file = new BufferedOutputStream(new FileOutputStream(path + ".seen"));
      try (var values = new DataOutputStream(file)) {
        for (int slice = 1; slice <= image.getStackSize(); slice++) {
          ImageProcessor plane = image.getStack().getProcessor(slice);
          for (int channel = 0; channel < plane.getNChannels(); channel++) {
            for (float value : (float[]) plane.toFloat(channel, null).getPixels()) {
              values.writeFloat((float) image.getCalibration().getCValue(value));
            }
          }
        }
      }
      System.out.print(path);
      for (LUT table : image.getLuts()) System.out.printf(" %06x", table.getRGB(255) & 0xffffff);
      System.out.println();
    }
    System.exit(0);
  }
}
