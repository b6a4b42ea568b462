!> The rules by which the filter takes or refuses a trial point.
program check_filter
   use checks, only: check
   use dynowrap_filter, only: filter_t
   use dynowrap_kinds, only: wp, infinity, not_a_number
   use dynowrap_staged_constants, only: filter_capacity
   implicit none (type, external)
   type(filter_t) :: filter
   logical :: taken
   integer :: k

   call filter%start_search(theta=1.0_wp, phi=5.0_wp, slope=1.0_wp)
   call check(takes(0.9_wp, 50.0_wp), "less infeasibility will do")
   call check(takes(2.0_wp, 4.9_wp), "so will a lower merit")
   call check(.not. takes(1.1_wp, 5.1_wp), "one of them must fall")
   call check(.not. takes(1 - 1.0e-6_wp, 5 - 1.0e-6_wp), "and by a margin")
   call check(.not. takes(3.1_wp, -1.0e9_wp), "no merit pays for passing theta_max")
   call check(.not. any([takes(not_a_number, 0.0_wp), takes(0.0_wp, not_a_number), takes(0.0_wp, infinity)]), &
              "nothing that is not finite passes")

   call filter%judge(1.0_wp, 0.5_wp, 6.0_wp, taken)
   call filter%start_search(0.5_wp, 6.0_wp, 1.0_wp)
   call check(taken .and. .not. takes(1.0_wp, 5.0_wp), "the way back is barred")
   call check(takes(0.9_wp, 5.5_wp) .and. takes(1.5_wp, 4.0_wp), "but not a point that beats the old one in either")
   filter = filter_t()
   call filter%start_search(0.5_wp, 6.0_wp, 1.0_wp)
   call check(takes(1.0_wp, 5.0_wp), "an emptied filter has forgotten")

   filter = filter_t()
   call filter%start_search(1.0e-6_wp, 5.0_wp, -1.0_wp)
   call check(.not. takes(0.0_wp, 5 - 1.0e-9_wp), "near feasibility, descent must meet Armijo's condition")
   call check(takes(0.0_wp, 5.1_wp, alpha=1.0e-7_wp), "unless the step is too short for the switching condition")
   call filter%judge(1.0_wp, 1.0e-3_wp, 4.0_wp, taken)
   call filter%start_search(1.0e-3_wp, 4.0_wp, 1.0_wp)
   call check(taken .and. takes(1.0e-5_wp, 5.5_wp), "a step that meets it adds no entry")
   call filter%start_search(0.1_wp, 5.0_wp, -1.0_wp)
   call check(takes(0.05_wp, 5.1_wp), "far from feasibility, less infeasibility excuses it")

   call filter%start_search(0.0_wp, 5.0_wp, -1.0e-15_wp)
   call check(takes(1.0e-15_wp, 5 + 1.0e-14_wp), "a change within rounding passes")
   call check(.not. takes(1.0e-15_wp, 5 + 1.0e-9_wp), "a larger one does not")

   filter = filter_t()
   do k = 0, filter_capacity
      call filter%start_search(2*0.9_wp**k, real(k, wp), 1.0_wp)
      call filter%judge(1.0_wp, 2*0.9_wp**(k + 1), k + 1.0_wp, taken)
   end do
   call check(takes(2.0_wp, 0.5_wp) .and. .not. takes(1.8_wp, 1.5_wp), "a full filter drops its oldest entry only")
contains
   !> On a copy, so that the filter stays as it is.
   pure logical function takes(theta, phi, alpha)
      real(wp), intent(in) :: theta, phi
      real(wp), intent(in), optional :: alpha
      type(filter_t) :: copy
      real(wp) :: length

      length = 1
      if (present(alpha)) length = alpha
      copy = filter
      call copy%judge(length, theta, phi, takes)
   end function takes
end program check_filter
