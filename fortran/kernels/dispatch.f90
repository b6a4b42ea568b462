!> Picks, among the builds of each kernel, the one for this processor.
module dynowrap_dispatch
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   implicit none (type, external)
   private
   public :: instruction_set, sweep_interface, sweep_scalar, pick_sweep

   integer, parameter, public :: lanes = 16
   integer, parameter :: avx2 = 2, avx512 = 3

   interface
      integer(c_int) function instruction_set() bind(c, name="dynowrap_instruction_set")
         import :: c_int
         implicit none (type, external)
      end function instruction_set
   end interface

   abstract interface
      subroutine sweep_interface(length, code, n_tables, tables, n_registers, r, active, n_in, input, n_out, output) &
         bind(c)
         import :: c_double, c_int
         implicit none (type, external)
         integer(c_int), value :: length, n_tables, n_registers, active, n_in, n_out
         integer(c_int), intent(in) :: code(length)
         real(c_double), intent(in) :: tables(n_tables), input(n_in, active)
         real(c_double), intent(inout) :: r(n_registers), output(n_out, active)
      end subroutine sweep_interface
   end interface

   procedure(sweep_interface), bind(c, name="dynowrap_sweep_scalar") :: sweep_scalar
   procedure(sweep_interface), bind(c, name="dynowrap_sweep_plain") :: sweep_plain
   procedure(sweep_interface), bind(c, name="dynowrap_sweep_avx2") :: sweep_avx2
   procedure(sweep_interface), bind(c, name="dynowrap_sweep_avx512") :: sweep_avx512
contains
   subroutine pick_sweep(sweep)
      procedure(sweep_interface), pointer, intent(out) :: sweep

      select case (instruction_set())
      case (avx512)
         sweep => sweep_avx512
      case (avx2)
         sweep => sweep_avx2
      case default
         sweep => sweep_plain
      end select
   end subroutine pick_sweep
end module dynowrap_dispatch
