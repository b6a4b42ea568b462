!> A Fortran 77 program's `process`, `costi` and `costni`, with the argument lists of the guide.
module dynowrap_fixed_routines
   use, intrinsic :: iso_fortran_env, only: error_unit
   use dynowrap_guide_options, only: options_t, info_unit
   use dynowrap_guide_user, only: request_t, user_t, ask_print, is_costi => costi, is_process => process
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: write_lines

   ! allow(external-procedure)
   external :: process, costi, costni

   !> The routines get copies of everything but rpar and ipar, so they may overwrite their arguments.
   type, extends(user_t), public :: fixed_user_t
      type(options_t) :: options
      real(wp), pointer :: rpar => null()  !! The first elements; the arrays' lengths are not known.
      integer, pointer :: ipar => null()
      real(wp), allocatable :: x(:), u(:), p(:), vector(:), matrix(:, :)
   contains
      procedure :: connect, answer, write_line
   end type fixed_user_t
contains
   subroutine connect(self, options, rpar, ipar)
      class(fixed_user_t), intent(out) :: self
      type(options_t), intent(in) :: options
      real(wp), target, intent(inout) :: rpar
      integer, target, intent(inout) :: ipar

      self%options = options
      self%rpar => rpar
      self%ipar => ipar
      associate (o => options, widest => max(options%nsta, options%ncont, options%npar))
         allocate (self%x(o%nsta + o%ncst + 1), self%u(max(1, o%ncont)), self%p(max(1, o%npar)), &
                   self%vector(max(widest, o%ncst + 1)), self%matrix(o%nsta, widest), source=0.0_wp)
      end associate
   end subroutine connect

   recursive subroutine answer(self, request, z, sys, status)
      class(fixed_user_t), intent(inout) :: self
      type(request_t), intent(in) :: request
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: sys(:)
      integer, intent(out) :: status

      status = status_ok
      self%p(:self%options%npar) = z(size(z) - self%options%npar + 1:)
      if (request%routine == is_process .or. request%routine == is_costi) then
         call at_instant(self, self%options, request, z(:size(z) - self%options%npar), sys)
      else
         call at_points(self, self%options, request%flag, z, sys)
      end if
   end subroutine answer

   !> Arguments in parentheses are copies.
   recursive subroutine at_instant(self, o, request, z, sys)
      type(fixed_user_t), intent(inout) :: self
      type(options_t), intent(in) :: o
      type(request_t), intent(in) :: request
      real(wp), intent(in) :: z(:)  !! (t, x, u)
      real(wp), intent(out) :: sys(:)

      self%x(:size(z) - o%ncont - 1) = z(2:size(z) - o%ncont)
      self%u(:o%ncont) = z(size(z) - o%ncont + 1:)
      self%vector = 0
      if (request%routine == is_costi) then
         call costi((z(1)), self%x, self%u, self%p, (o%ntime), (o%nsta), (o%ncont), size(self%u), (o%npar), &
                    size(self%p), (o%ncst), (o%ncste), self%ipar, self%rpar, (request%flag), (request%xupt), &
                    (request%nti), self%vector, size(sys))
         sys = self%vector(:size(sys))
         return
      end if
      associate (wants_matrix => all(request%flag /= [0, -1, ask_print%flag]))
         if (wants_matrix) self%matrix = 0
         call process((z(1)), self%x, (o%nsta), self%u, (o%ncont), size(self%u), self%p, (o%npar), size(self%p), &
                      self%vector, (o%nsta), self%matrix, (o%nsta), size(self%matrix, 2), self%ipar, self%rpar, &
                      (request%flag), (o%info(info_unit)))
         if (wants_matrix) then
            sys = reshape(self%matrix, [size(sys)])
            self%matrix = 0
         else
            sys = self%vector(:size(sys))
         end if
      end associate
   end subroutine at_instant

   recursive subroutine at_points(self, o, flag, z, sys)
      type(fixed_user_t), intent(inout) :: self
      type(options_t), intent(in) :: o
      integer, intent(in) :: flag
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: sys(:)
      real(wp) :: ti(o%ntime), xi(o%nsta*o%ntime), ui(max(1, o%ncont)*o%ntime), tensor(size(sys))
      integer :: shapes(3, 0:4)

      shapes = reshape([o%ncst + 1, 1, 1, o%nsta, o%ntime, o%ncst + 1, o%ncont, o%ntime, o%ncst + 1, &
                        o%npar, o%ncst + 1, 1, o%ntime, o%ncst + 1, 1], shape(shapes))
      ti = z(:size(ti))
      xi = z(size(ti) + 1:size(ti) + size(xi))
      ui = 0
      ui(:o%ncont*o%ntime) = z(size(ti) + size(xi) + 1:size(z) - o%npar)
      tensor = 0
      call costni(ti, xi, ui, self%p, (o%ntime), (o%nsta), (o%ncont), size(self%u), (o%npar), size(self%p), (o%ncst), &
                  (o%ncste), self%ipar, self%rpar, (flag), tensor, shapes(1, flag), shapes(2, flag), shapes(3, flag))
      sys = tensor
   end subroutine at_points

   recursive subroutine write_line(self, line, status)
      class(fixed_user_t), intent(inout) :: self
      character(len=*), intent(in) :: line
      integer, intent(out) :: status

      call write_lines(self%options%info(info_unit), line)
      status = status_ok
   end subroutine write_line

   !> A unit that cannot be written must not stop the program.
   subroutine write_lines(unit, lines)
      integer, intent(in) :: unit
      character(len=*), intent(in) :: lines
      integer :: failed

      write (unit, "(a)", iostat=failed) lines
      if (failed /= 0) write (error_unit, "(a)") lines
   end subroutine write_lines
end module dynowrap_fixed_routines
