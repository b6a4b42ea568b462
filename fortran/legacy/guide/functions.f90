!> The four functions that the user's routines define, f, x0, G and the integrands, with their derivatives.
module dynowrap_guide_functions
   use dynowrap_guide_options, only: options_t, hand_f_p, hand_f_u, hand_f_x, hand_g, hand_integrands, hand_x0, &
                                     kind_controls, kind_lengths, kind_parameters
   use dynowrap_guide_user, only: request_model_t, request_t, user_t, ask_points, ask_rates, ask_start, costi, costni, &
                                  process
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   implicit none (type, external)
   private
   public :: define_functions

   !> The first three are also the positions in `user_t%traced`.
   integer, parameter, public :: the_rates = 1, the_start = 2, the_points = 3, the_integrands = 4

   !> The derivatives by one argument, which one flag of the user's routine gives.
   type, public :: block_t
      type(request_t) :: request
      integer :: first = 1, last = 0  !! The argument's place in z.
      logical :: of_states = .false., by_hand = .false.
   end type block_t

   type, public :: function_t
      integer :: which = 0
      type(request_model_t) :: plain
      type(block_t), allocatable :: blocks(:)  !! Only for the states and what is optimised.
      real(wp), allocatable :: matrix(:, :)    !! (outputs, z) What `differentiate` found.
      real(wp), allocatable :: sys(:)
   contains
      procedure :: evaluate, differentiate, ask_block
      procedure, private :: traced, define
   end type function_t
contains
   subroutine define_functions(options, user, functions, status)
      type(options_t), intent(in) :: options
      class(user_t), intent(inout), target :: user
      type(function_t), intent(out) :: functions(4)
      integer, intent(out) :: status
      logical :: wanted(4), hand(4)
      integer :: widths(4), k

      functions%which = [the_rates, the_start, the_points, the_integrands]
      functions%plain%request = [ask_rates, ask_start, ask_points, request_t(costi, -1)]
      widths = [1, options%nsta, options%ncont, options%npar]
      wanted = [.false., .true., options%optimises([kind_controls, kind_parameters])]
      hand = [.false., options%by_hand([hand_f_x, hand_f_u, hand_f_p])]
      call functions(the_rates)%define(user, options%nsta, widths, [(request_t(process, k), k=0, 3)], &
                                       wanted, hand, status)
      if (status /= status_ok) return
      hand = options%by_hand(hand_x0)
      call functions(the_start)%define(user, options%nsta, widths, [(request_t(process, -2), k=0, 3)], &
                                       wanted .and. [(k == 3, k=0, 3)], hand, status)
      if (status /= status_ok) return
      hand = options%by_hand(hand_integrands)
      call functions(the_integrands)%define(user, options%ncst + 1, widths, [(request_t(costi, 0, k), k=0, 3)], &
                                            wanted .and. user%has_integrands, hand, status)
      if (status /= status_ok) return
      widths(:3) = options%ntime*widths(:3)
      wanted(1) = options%optimises(kind_lengths)
      hand = options%by_hand(hand_g)
      call functions(the_points)%define(user, options%ncst + 1, widths, &
                                        [request_t(costni, 4), (request_t(costni, k), k=1, 3)], wanted, hand, status)
   end subroutine define_functions

   !> The arrays have an entry for each of the four arguments.
   subroutine define(self, user, n_out, widths, requests, wanted, by_hand, status)
      class(function_t), intent(inout) :: self
      class(user_t), intent(inout), target :: user
      integer, intent(in) :: n_out, widths(4)
      type(request_t), intent(in) :: requests(4)
      logical, intent(in) :: wanted(4), by_hand(4)
      integer, intent(out) :: status
      integer :: i, k

      self%plain%user => user
      self%blocks = pack([(block_t(requests(k), sum(widths(:k - 1)) + 1, sum(widths(:k)), k == 2, by_hand(k)), &
                           k=1, 4)], wanted)
      allocate (self%matrix(n_out, sum(widths)), self%sys(n_out*maxval(widths)), source=0.0_wp, stat=status)
      if (status /= 0) then
         status = status_too_large
         return
      end if
      call self%plain%set_dense_shape([((wanted(k) .and. .not. by_hand(k), i=1, widths(k)), k=1, 4)], n_out, status)
   end subroutine define

   !> The tape for this interval, or null.
   function traced(self, interval) result(model)
      class(function_t), intent(in) :: self
      integer, intent(in) :: interval
      class(model_t), pointer :: model

      model => null()
      if (.not. allocated(self%plain%user%traced)) return
      model => self%plain%user%traced(self%which + merge(interval - 1, 0, self%which == the_integrands))%model
   end function traced

   recursive subroutine evaluate(self, interval, z, values, status)
      class(function_t), intent(inout) :: self
      integer, intent(in) :: interval
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: values(:)
      integer, intent(out) :: status
      class(model_t), pointer :: tape

      tape => self%traced(interval)
      if (associated(tape)) then
         call tape%evaluate(z, values, status)
         ! A tape has NaN where the routine raises an exception, so the routine gets the last word.
         if (status /= status_not_finite) return
      end if
      self%plain%request%nti = interval
      call self%plain%evaluate(z, values, status)
   end subroutine evaluate

   recursive subroutine differentiate(self, interval, z, states_only, status)
      class(function_t), intent(inout) :: self
      integer, intent(in) :: interval
      real(wp), intent(in) :: z(:)
      logical, intent(in) :: states_only
      integer, intent(out) :: status
      class(model_t), pointer :: tape
      logical :: needed(size(self%blocks))
      integer :: k

      status = status_ok
      needed = self%blocks%of_states .or. .not. states_only
      if (any(needed .and. .not. self%blocks%by_hand)) then
         tape => self%traced(interval)
         self%plain%request%nti = interval
         if (associated(tape)) call tape%jacobian(z, self%sys(:self%plain%n_out), self%matrix, status)
         if (.not. associated(tape) .or. status == status_not_finite) then
            call self%plain%jacobian(z, self%sys(:self%plain%n_out), self%matrix, status)
         end if
      end if
      do k = 1, size(self%blocks)
         if (status /= status_ok) return
         if (needed(k) .and. self%blocks(k)%by_hand) call self%ask_block(self%blocks(k), interval, z, status)
      end do
   end subroutine differentiate

   !> Each routine lays its derivatives out in its own way.
   recursive subroutine ask_block(self, part, interval, z, status)
      class(function_t), intent(inout) :: self
      type(block_t), intent(in) :: part
      integer, intent(in) :: interval
      real(wp), intent(in) :: z(:)
      integer, intent(out) :: status
      integer :: i

      associate (user => self%plain%user, rows => self%plain%n_out, width => part%last - part%first + 1, &
                 columns => self%matrix(:, part%first:part%last))
         select case (part%request%routine)
         case (process)
            call user%ask(part%request, z, self%sys(:rows*width), status)
            do i = 1, width
               columns(:, i) = self%sys((i - 1)*rows + 1:i*rows)
            end do
         case (costi)
            do i = 1, rows
               call user%ask(request_t(costi, i - 1, part%request%xupt, interval), z, self%sys(:width), status)
               if (status /= status_ok) return
               columns(i, :) = self%sys(:width)
            end do
         case default
            call user%ask(part%request, z, self%sys(:rows*width), status)
            do i = 1, rows
               columns(i, :) = self%sys((i - 1)*width + 1:i*width)
            end do
         end select
      end associate
   end subroutine ask_block
end module dynowrap_guide_functions
